//! A relay's helper, its server or its runtime goes away.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;

use isons_tests::{eventually, run, sh};

use super::{Kind, Mounted, STORE, VOLUME, bundle, within};
use crate::host::{cleanly, helpers, leftovers};

const BLOCK: usize = 5000;

#[test]
fn a_helper_that_is_killed_mid_write_loses_no_acknowledged_fsync() {
    cleanly(|| {
        let _volume = Mounted::new(Kind::Nfs4);
        let container = bundle("orphan").start();
        let stored = format!("{STORE}/file");
        let write_until_it_fails = || {
            let file = File::create("file").unwrap();
            let write = |block: usize| file.write_all_at(&[block as u8 | 1; BLOCK], (block * BLOCK) as u64);
            (0..100_000).take_while(|block| write(*block).and_then(|()| file.sync_all()).is_ok()).count().to_string()
        };
        let acknowledged = thread::scope(|scope| {
            let writer = scope.spawn(|| within(&container, 33, write_until_it_fails));
            eventually("the writer was under way", || {
                fs::metadata(&stored).is_ok_and(|it| it.len() > 20 * BLOCK as u64)
            });
            run(&["kill", "-9", &helpers("isons-relay")[0]]).ok();
            writer.join().unwrap().parse::<usize>().unwrap()
        });
        let expected: Vec<_> = (0..acknowledged).flat_map(|block| [block as u8 | 1; BLOCK]).collect();
        assert!((20..100_000).contains(&acknowledged) && fs::read(stored).unwrap().starts_with(&expected));
        container.exec("cat /v/file").fails(1, "not connected");
    });
}

#[test]
#[ignore = "slow: waits for a server that is stopped"]
fn a_dead_server_holds_up_no_start_no_other_volume_and_no_kill() {
    cleanly(|| {
        let _volume = Mounted::new(Kind::Nfs4);
        sh(&format!("cd {STORE}/..; mount -t ramfs none lower; echo alive > lower/file")).ok();
        let cut = |action| sh(&format!("nft {action} table inet cut")).ok();
        cut("add");
        sh("nft add chain inet cut in '{ type filter hook input priority 0; }'; nft add rule inet cut in tcp dport 2049 drop").ok();
        let outcome = std::panic::catch_unwind(|| {
            let mut bundle =
                crate::bundle::Bundle::new("cut").binding(&format!("{STORE}/.."), "/all", &["rbind", "ro"]);
            let script = "cd /all; for try in 1 2 3 4 5 6; do ls mounted/$try & done; sleep 1; cat lower/file";
            bundle.config["process"]["args"] = serde_json::json!(["sh", "-c", script]);
            drop(bundle.command("run"));
            run(&["timeout", "-s", "KILL", "60", "isons-oci", "run", "--bundle", &bundle.path, "cut"]).ok()
        });
        cut("delete");
        sh(&format!("umount {STORE}/../lower")).ok();
        assert_eq!(outcome.unwrap(), "alive");
    });
}

#[test]
#[ignore = "slow: starts the runtime many times"]
fn a_runtime_that_is_killed_leaves_no_helper() {
    cleanly(|| {
        let _volume = Mounted::new(Kind::Ramfs);
        for delay in [0, 5, 20, 50, 100] {
            let bundle =
                (0..5).fold(bundle("killed"), |it, number| it.binding(VOLUME, &format!("/v/{number}"), &["bind"]));
            let mut runtime = bundle.command("create").spawn().unwrap();
            while helpers("isons-relay").is_empty() {}
            thread::sleep(std::time::Duration::from_millis(delay));
            runtime.kill().and_then(|()| runtime.wait()).unwrap();
            drop(bundle);
            eventually("nothing was left", || leftovers().is_empty());
        }
    });
}
