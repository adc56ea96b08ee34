//! `isons subid check`.

use std::cell::Cell;
use std::io::{self, Write};
use std::process::ExitCode;

use isons_idmap::subid::check::{Analysis, Finding};
use isons_idmap::{Kind, Printable};
use isons_ranges::Host;
use serde::{Serialize, Serializer};

use crate::output;

/// How many findings of one sort the text shows. JSON has them all.
const SHOWN_OF_A_SORT: usize = 1000;

struct Report<'a> {
    /// The paths of subuid and subgid, safe to show.
    files: [String; 2],
    analysis: Analysis<'a>,
    /// How many have been printed or counted. Findings are not kept, since there can be tens of millions.
    faults: Cell<u64>,
}

#[derive(Serialize)]
struct Json<'a> {
    changed: bool,
    findings: &'a Report<'a>,
}

#[derive(Serialize)]
struct JsonFinding<'a> {
    file: &'a str,
    line: u32,
    code: &'static str,
    fault: bool,
    message: String,
    help: &'static str,
}

pub(super) fn run(host: &Host, fix: bool, json: bool) -> anyhow::Result<ExitCode> {
    let repaired = if fix { host.subid_repair()? } else { Vec::new() };
    host.subid_warnings().iter().for_each(output::warning);
    let check = host.check()?;
    let shown = |kind| Printable::path(&host.subid_path(kind)).to_string();
    let report = Report { files: [Kind::Uid, Kind::Gid].map(shown), analysis: check.analysis(), faults: Cell::new(0) };
    if json {
        output::json(&Json { changed: !repaired.is_empty(), findings: &report })?;
    } else {
        for kind in repaired {
            let file = report.file(kind);
            output::line(format_args!("repaired {file}, and kept the old one as {file}-"))?;
        }
        report.print()?;
    }
    Ok(if report.faults.get() == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl<'a> Report<'a> {
    fn counting_faults(&self) -> impl Iterator<Item = Finding<'a>> {
        self.analysis.findings().inspect(|finding| self.faults.update(|count| count + u64::from(finding.is_fault())))
    }

    fn file(&self, kind: Kind) -> &str {
        &self.files[usize::from(kind == Kind::Gid)]
    }

    /// Findings of a sort stand together, above the advice that they share.
    fn print(&self) -> io::Result<()> {
        // The first of each sort, and how many more there are.
        let mut sorts: Vec<(Vec<Finding<'_>>, u64)> = Vec::new();
        for finding in self.counting_faults() {
            match sorts.iter_mut().find(|(sort, _)| sort[0].code() == finding.code()) {
                Some((sort, _)) if sort.len() < SHOWN_OF_A_SORT => sort.push(finding),
                Some((_, more)) => *more += 1,
                None => sorts.push((vec![finding], 0)),
            }
        }
        let mut out = output::stdout();
        for (sort, more) in sorts {
            for finding in &sort {
                let note = if finding.is_fault() { "" } else { "note: " };
                writeln!(out, "{}:{}: {note}{finding}", self.file(finding.kind), finding.line)?;
            }
            if more > 0 {
                writeln!(out, "  and {more} more like these, which `--json` lists")?;
            }
            writeln!(out, "  help: {}", sort[0].help())?;
        }
        match self.faults.get() {
            0 => writeln!(out, "no faults in {}", self.files.join(" and "))?,
            1 => writeln!(out, "1 fault")?,
            faults => writeln!(out, "{faults} faults")?,
        }
        out.flush()
    }
}

impl Serialize for Report<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.counting_faults().map(|finding| JsonFinding {
            file: self.file(finding.kind),
            line: finding.line,
            code: finding.code(),
            fault: finding.is_fault(),
            message: finding.to_string(),
            help: finding.help(),
        }))
    }
}
