//! Finds the commands in a page's `sh` and `console` blocks, and runs them in one shell.
//!
//! A `yaml` block that begins with a comment such as `# compose.yaml` is written to that file on the way.

use std::fs;

use isons_tests::{add_user, sh};

pub(crate) const MANUAL: &str = "/opt/manual";

/// The starts of commands that need a checkout or another host.
const RUN_ELSEWHERE: [&str; 8] = [
    // xtask's own tests parse each task, and its `install` check installs the tool.
    "cargo ",
    "sudo install ~/.cargo/",
    // xtask's `vm` check has the statuses that a bisection rests on.
    "git -C ~/linux bisect ",
    // The package suite runs these.
    "sudo apt install ",
    "ansible-playbook ",
    // The cluster suite runs the like of these.
    "ctr ",
    "helm ",
    "kubectl ",
];

/// A command is to fail if the first line that the page shows has one of these.
const FAILURES: [&str; 3] = ["error", "Error", ": refused: "];

pub(crate) struct Example {
    command: String,
    is_root: bool,
    /// The output that the page shows.
    shown: Vec<String>,
}

pub(crate) fn examples(page: &str) -> Vec<Example> {
    let mut examples = Vec::<Example>::new();
    let mut language = "";
    let text = fs::read_to_string(format!("{MANUAL}/{page}")).expect("the page exists");
    let text = text.replace("\\\n", " ");
    let mut lines = text.lines();
    while let Some(line) = lines.next().map(str::trim) {
        let example = |command: &str, is_root| Example { command: command.into(), is_root, shown: Vec::new() };
        match (language, line.split_at_checked(2)) {
            _ if let Some(name) = line.strip_prefix("```") => language = name,
            ("sh", Some(_)) => examples.push(example(line, true)),
            ("console", Some((prompt @ ("$ " | "# "), command))) => examples.push(example(command, prompt == "# ")),
            ("console", _) => {
                examples.last_mut().expect("a command comes first").shown.push(line.into());
            }
            ("yaml", Some(("# ", file))) if file.ends_with(".yaml") && !file.contains(' ') => {
                let content = Vec::from_iter(lines.by_ref().take_while(|line| line.trim() != "```")).join("\n");
                examples.push(example(&format!("cat > {file} <<'END'\n{content}\nEND"), true));
                language = "";
            }
            _ => {}
        }
    }
    examples.retain(|example| !RUN_ELSEWHERE.iter().any(|start| example.command.starts_with(start)));
    examples
}

/// Each command of a page, with its output.
pub(crate) struct Printed(Vec<(String, String)>);

impl Printed {
    /// The output of the first command that contains `text`.
    #[track_caller]
    pub(crate) fn by(&self, text: &str) -> &str {
        let found = self.0.iter().find(|(command, _)| command.contains(text));
        &found.unwrap_or_else(|| panic!("the page has no command with `{text}`")).1
    }
}

/// Runs `setting` and then the page, with each stand-in's first text replaced by its second. `$` is the user ann.
///
/// The numbers in the `varying` texts of the page differ from run to run.
pub(crate) fn follow(page: &str, setting: &str, stand_ins: &[(&str, &str)], varying: &[&str]) -> Printed {
    add_user("ann", 1500);
    let examples = examples(page);
    assert!(!examples.is_empty(), "{page} has no example");
    let directory = tempfile::tempdir().expect("/tmp has room");
    let results = directory.path().display();
    let mut script = format!("cd {results}; isons guard stop\n{setting}\nset +e\n");
    for (number, example) in examples.iter().enumerate() {
        let mut command = stand_ins.iter().fold(example.command.clone(), |text, (from, to)| text.replace(from, to));
        if !example.is_root {
            command = format!("runuser -u ann -- sh -c 'cd; {}'", command.replace('\'', r"'\''"));
        }
        script += &format!("{{ {command}\n}} > {results}/{number}.out 2>&1; echo $? > {results}/{number}.status\n");
    }
    sh(&script).ok();

    let mut printed = Vec::new();
    for (number, Example { command, shown, .. }) in examples.iter().enumerate() {
        let [output, status] = ["out", "status"]
            .map(|kind| fs::read_to_string(format!("{results}/{number}.{kind}")).expect("the shell wrote it"));
        let is_to_fail = shown.first().is_some_and(|line| FAILURES.iter().any(|sign| line.contains(sign)));
        assert_eq!(status != "0\n", is_to_fail, "{page}: `{command}` ended with status {status}{output}");
        let is_as_shown = shown.is_empty() || crate::shown::matches(shown, &output, varying);
        assert!(is_as_shown, "{page}: `{command}` printed\n{output}\nand the page shows\n{}", shown.join("\n"));
        printed.push((command.clone(), output));
    }
    Printed(printed)
}
