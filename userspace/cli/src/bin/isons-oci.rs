//! The OCI runtime. It is a program of this package so that one `cargo install` brings both.

fn main() -> std::process::ExitCode {
    isons_oci::main()
}
