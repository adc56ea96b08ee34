//! The kernel's command line.

use std::fs;

/// The value of the last `name=` on the running kernel's command line.
pub fn option(name: &str) -> Option<String> {
    last_value(&fs::read_to_string("/proc/cmdline").ok()?, name).map(str::to_owned)
}

fn last_value<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    // What follows `--` is for init.
    let options = line.split_whitespace().take_while(|&word| word != "--");
    options.filter_map(|word| word.strip_prefix(name)?.strip_prefix('=')).last().map(|value| value.trim_matches('"'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_value_before_the_arguments_of_init_counts() {
        assert_eq!(last_value("lsm=a lsm.debug=1 lsm=\"b,c\" xlsm=d -- lsm=e", "lsm"), Some("b,c"));
        assert_eq!(last_value("lsm quiet", "lsm"), None);
    }
}
