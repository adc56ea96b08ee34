fn main() {
    isons_ebpf_build::build("broker");
}
