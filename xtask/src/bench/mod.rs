//! `cargo xtask bench`: each benchmark measures its subject and its yardstick in one run.

mod boot;
mod broker;
mod cluster;
mod exclusive;
mod guard;
mod kernel;
mod list;
mod nfs;
mod oci;
mod ratios;
mod shift;
mod subid;
mod timing;
mod virtme;

use anyhow::Result;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cargo xtask bench boot")]
pub(crate) struct Args {
    #[command(subcommand)]
    benchmark: Benchmark,
}

#[derive(clap::Subcommand)]
enum Benchmark {
    /// `cargo xtask vm -- true` and virtme-ng, over a bare QEMU boot
    #[command(after_help = "Example:\n  cargo xtask bench boot")]
    Boot,
    /// Lending a range, with 10,000 lent, against systemd-nsresourced
    #[command(after_help = "Example:\n  cargo xtask bench broker")]
    Broker,
    /// Starting a pod with the runtime over the default one, and the memory of the chart's pod
    #[command(after_help = "Example:\n  cargo xtask bench cluster")]
    Cluster(cluster::Args),
    /// `isons list` and `who` with ten times the namespaces
    #[command(after_help = "Example:\n  cargo xtask bench list")]
    List(list::Args),
    /// Reading, writing and walking an NFS volume with `isons-oci` over runc
    #[command(after_help = "Example:\n  cargo xtask bench nfs")]
    Nfs(nfs::Args),
    /// Starting a container with `isons-oci` over crun, and podman's `--userns=auto`
    #[command(after_help = "Example:\n  cargo xtask bench oci --kernel patched starts")]
    Oci(oci::Args),
    /// `isons shift` over `chown -R`, on 200,000 files
    #[command(after_help = "Example:\n  cargo xtask bench shift")]
    Shift(shift::Args),
    /// `isons subid list` and `check` on up to a million entries, over `getsubids`
    #[command(after_help = "Example:\n  cargo xtask bench subid")]
    Subid,
    /// Instructions with the guard on over the guard off
    #[command(after_help = "Example:\n  cargo xtask bench guard --kernel debian-6.12")]
    Guard(guard::Args),
    /// Instructions on the patched kernel over the base kernel
    #[command(after_help = "Example:\n  cargo xtask bench kernel")]
    Kernel(kernel::Args),
    /// Instructions with exclusive mode built in but off, over the base kernel
    #[command(after_help = "Example:\n  cargo xtask bench exclusive")]
    Exclusive(exclusive::Args),
}

pub(crate) fn run(args: Args) -> Result<()> {
    match args.benchmark {
        Benchmark::Boot => boot::run(),
        Benchmark::Broker => broker::run(),
        Benchmark::Cluster(args) => cluster::run(args),
        Benchmark::List(args) => list::run(args),
        Benchmark::Nfs(args) => nfs::run(args),
        Benchmark::Oci(args) => oci::run(args),
        Benchmark::Shift(args) => shift::run(args),
        Benchmark::Subid => subid::run(),
        Benchmark::Guard(args) => guard::run(&args),
        Benchmark::Kernel(args) => kernel::run(&args),
        Benchmark::Exclusive(args) => exclusive::run(&args),
    }
}
