//! Prints the clone3 bindings for a kernel's `include/uapi/linux/sched.h`.
//!
//! It is a crate of its own so that the other tasks need not wait for bindgen to compile.

#![forbid(unsafe_code)]

const PREAMBLE: &str = "\
//! `struct clone_args` and its flags. Do not edit: `cargo xtask bindings` generates this file from
//! the patched kernel's `include/uapi/linux/sched.h`.

#![allow(non_camel_case_types, unreachable_pub)]
";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let header = std::env::args().nth(1).ok_or("usage: isons-bindgen HEADER")?;
    let bindings = bindgen::builder()
        .header(header)
        .allowlist_type("clone_args")
        .allowlist_var("CLONE_NEWUSER_.*")
        .derive_default(true)
        .generate_comments(false)
        .disable_header_comment()
        .formatter(bindgen::Formatter::None)
        .generate()?;
    println!("{PREAMBLE}\n{bindings}");
    Ok(())
}
