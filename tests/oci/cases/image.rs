//! An image with what real ones have and `box` lacks: high owners, accounts, subordinate ids and a few real programs.

use std::sync::Once;

use crate::engine::Engine;

pub(super) const NAME: &str = "rich";

const MAKE: &str = r#"
    rm -rf rich; cp -a tree rich; cd rich
    for program in perl chrt unshare newuidmap newgidmap; do
        program=$(command -v $program); rm -f bin/${program##*/}; cp -p $program bin
        for library in $(ldd $program | grep -o '/[^ ]*'); do install -D $library .$library; done
    done
    echo 'web:x:101:101::/:/bin/sh
ann:x:1500000:1500001::/:/bin/sh
dev:x:1000:1000::/:/bin/sh' >> etc/passwd
    printf 'root:x:0:\nlab:x:2500000:ann\n' > etc/group
    echo dev:3000000:70000 > etc/subuid; echo dev:4000000:70000 > etc/subgid
    mkdir -p opt/app/lib opt/tools var/log; echo private > opt/app/key; chmod 600 opt/app/key
    chown -R 321000111:321000111 opt/app; chown 0:1000640000 opt/tools
    ln -s /dev/stdout var/log/out; ln -s /dev/stderr var/log/err
    tar --numeric-owner -c . | $E import -c 'ENV PATH=/bin' - rich"#;

pub(super) fn import(engine: Engine) {
    static IMPORTED: [Once; 2] = [const { Once::new() }; 2];
    IMPORTED[engine as usize].call_once(|| drop(engine.sh(MAKE).ok()));
}
