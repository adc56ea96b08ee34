//! `isons subid check`.

use std::io::{self, Write};
use std::process::ExitCode;

use isons_idmap::subid::check::Finding;
use isons_idmap::{Kind, Printable};
use isons_ranges::Host;
use serde::{Serialize, Serializer};

use crate::output;

/// How many findings of one sort the text shows. JSON has them all.
const SHOWN_OF_A_SORT: usize = 1000;

struct Report<'a> {
    /// The paths of subuid and subgid, safe to show.
    files: [String; 2],
    findings: &'a [Finding<'a>],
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
    let check = host.check()?;
    let findings = check.findings();
    let shown = |kind| Printable::path(&host.subid_path(kind)).to_string();
    let report = Report { files: [Kind::Uid, Kind::Gid].map(shown), findings: &findings };
    host.subid_warnings().iter().for_each(output::warning);
    if json {
        output::json(&Json { changed: !repaired.is_empty(), findings: &report })?;
    } else {
        for kind in repaired {
            let file = report.file(kind);
            output::line(format_args!("repaired {file}, and kept the old one as {file}-"))?;
        }
        report.print()?;
    }
    Ok(match findings.iter().any(Finding::is_fault) {
        true => ExitCode::FAILURE,
        false => ExitCode::SUCCESS,
    })
}

impl Report<'_> {
    fn file(&self, kind: Kind) -> &str {
        &self.files[usize::from(kind == Kind::Gid)]
    }

    /// Findings of a sort stand together, above the advice that they share.
    fn print(&self) -> io::Result<()> {
        let mut sorts: Vec<Vec<&Finding<'_>>> = Vec::new();
        for finding in self.findings {
            match sorts.iter_mut().find(|sort| sort[0].code() == finding.code()) {
                Some(sort) => sort.push(finding),
                None => sorts.push(vec![finding]),
            }
        }
        let mut out = output::stdout();
        for sort in sorts {
            for finding in sort.iter().take(SHOWN_OF_A_SORT) {
                let note = if finding.is_fault() { "" } else { "note: " };
                writeln!(out, "{}:{}: {note}{finding}", self.file(finding.kind), finding.line)?;
            }
            if let Some(more @ 1..) = sort.len().checked_sub(SHOWN_OF_A_SORT) {
                writeln!(out, "  and {more} more like these, which `--json` lists")?;
            }
            writeln!(out, "  help: {}", sort[0].help())?;
        }
        match self.findings.iter().filter(|finding| finding.is_fault()).count() {
            0 => writeln!(out, "no faults in {}", self.files.join(" and "))?,
            1 => writeln!(out, "1 fault")?,
            faults => writeln!(out, "{faults} faults")?,
        }
        out.flush()
    }
}

impl Serialize for Report<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.findings.iter().map(|finding| JsonFinding {
            file: self.file(finding.kind),
            line: finding.line,
            code: finding.code(),
            fault: finding.is_fault(),
            message: finding.to_string(),
            help: finding.help(),
        }))
    }
}
