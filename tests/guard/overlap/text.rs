//! How a map is spelled and written.

use std::fs::File;
use std::io::{IoSlice, Write};

use isons_tests::{Userns, eventually};
use nix::errno::Errno;

use crate::fixture::{Rule, ask, fresh, holding, range};

pub(super) fn every_spelling_that_the_kernel_accepts_means_the_same(rule: Rule) {
    let spellings: [fn(u32) -> Vec<u8>; 6] = [
        |id| format!("\t0\x0b\x0c{id} \r 10\r\n").into(),
        |id| [b"\xa00\xa0", id.to_string().as_bytes(), b"\xa010\xa0"].concat(),
        |id| format!("000 000{id} 010").into(),
        |id| format!("4294967296 {} 4294967306", (7 << 32) + u64::from(id)).into(),
        |id| format!("0 {id} 10\n\010 {} 10\n", id + 10).into(),
        |id| format!("{:>4095}", format!("0 {id} 10")).into(),
    ];
    for spell in spellings {
        let (start, holder) = (fresh(), Userns::new());
        let shown = spell(start).trim_ascii().escape_ascii().to_string();
        assert_eq!(holder.write("uid_map", spell(start)), Ok(()), "{shown}");
        assert_eq!(holder.read("uid_map"), [[0, start, 10]], "{shown}");
        assert_eq!(Userns::new().write("uid_map", spell(start - 9)), rule.overlap(), "{shown}");
        assert_eq!((ask(start + 9, 1), ask(start + 10, 10)), (rule.overlap(), Ok(())), "{shown}");
    }
}

pub(super) fn each_of_340_extents_counts(rule: Rule) {
    // Only ids this short fit in one write.
    let every_other =
        |from: u32| (0..340).map(move |line| format!("{line} {} 1\n", from + 2 * line)).collect::<String>();
    let [even, odd] = [20_000, 20_001].map(|from| {
        let namespace = Userns::new();
        eventually("the ids were free", || namespace.write("uid_map", every_other(from)).is_ok());
        namespace
    });
    assert_eq!((even.read("uid_map").len(), odd.read("uid_map").len()), (340, 340));
    for id in [20_000, 20_341, 20_678, 20_679] {
        assert_eq!(ask(id, 1), rule.overlap(), "{id}");
    }
    assert_eq!(Userns::new().write("uid_map", every_other(20_000 - 678)), rule.overlap());
}

pub(super) fn malformed_text_still_fails_with_einval(rule: Rule) {
    let start = fresh();
    let (_holder, namespace) = (holding(start, 10), Userns::new());
    let line = range(start, 10);
    let ends =
        ["x", "\n", "20 30", "20 30 0", "5 30 1", "20 4294967290 10", "20 0x30 1", "20 +30 1", &" ".repeat(4096)];
    for end in ends {
        assert_eq!(namespace.write("uid_map", format!("{line}{end}")), Err(Errno::EINVAL), "{end:?}");
    }
    assert_eq!(namespace.write("uid_map", line), rule.overlap());
}

/// The kernel makes a write of each piece, and a map takes only the first.
pub(super) fn writev_is_judged_by_what_it_installs(rule: Rule) {
    let (held, free) = (fresh(), fresh());
    let _holder = holding(held, 10);
    let writev = |namespace: &Userns, starts: [u32; 2]| {
        let lines = starts.map(|start| range(start, 10));
        let mut file = File::options().write(true).open(namespace.path("uid_map")).unwrap();
        let written = file.write_vectored(&lines.each_ref().map(|line| IoSlice::new(line.as_bytes())));
        written.map(drop).map_err(|error| Errno::try_from(error).unwrap())
    };
    let [first, second] = [(); 2].map(|()| Userns::new());
    assert_eq!(writev(&first, [held, free]), rule.overlap());
    assert_eq!(writev(&second, [free, held]), Ok(()));
    assert_eq!((second.read("uid_map"), ask(free, 1)), (vec![[0, free, 10]], rule.overlap()));
}
