use std::hash::{DefaultHasher, Hasher};
use std::path::Path;
use std::{env, error, fs};

fn main() -> Result<(), Box<dyn error::Error>> {
    isons_ebpf_build::build("guard");
    isons_ebpf_build::build("scout");

    // By this, `guard start` tells whether the running programs are its own.
    let mut hasher = DefaultHasher::new();
    hasher.write(&fs::read(Path::new(&env::var("OUT_DIR")?).join("guard.bpf.o"))?);
    println!("cargo::rustc-env=GUARD_BUILD={:016x}", hasher.finish());
    Ok(())
}
