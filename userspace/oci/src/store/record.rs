//! What the runtime remembers of one container.

use std::os::fd::RawFd;
use std::path::PathBuf;

use anyhow::{Result, bail};
use isons_idmap::Maps;
use isons_sys::ns::UserNs;
use serde::{Deserialize, Serialize};

use crate::crun::State;
use crate::overlay::EngineOverlay;
use crate::process::Process;

pub(crate) const VERSION: u32 = 2;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) version: u32,
    /// crun's state directory.
    pub(crate) root: PathBuf,
    pub(crate) id: String,
    pub(crate) name: Option<String>,
    pub(crate) stage: Stage,
    /// The user namespace's inode.
    pub(crate) namespace: u64,
    /// The host uid and gid that own the namespace.
    pub(crate) owner: u32,
    /// `None` if the namespace is isolated.
    pub(crate) maps: Option<Maps>,
    /// What it shares that no user namespace owns. Whoever has one of these too gets the same user namespace.
    pub(crate) shares: Vec<String>,
    pub(crate) has_init_system: bool,
    /// The engine's overlay, where a view stands in for it.
    pub(crate) overlay: Option<EngineOverlay>,
    /// Only in a record that comes from version 1.
    pub(crate) twin_overlay: Option<TwinOverlay>,
}

/// A container's overlay beside which the engine's has stayed mounted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TwinOverlay {
    /// Where the engine has its own, and that one's `st_dev`.
    pub(crate) first: (PathBuf, u64),
    /// A directory that was made for the container's.
    pub(crate) work: PathBuf,
}

/// A stage leads only to a later one. A container that runs in the foreground skips the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Stage {
    /// `descriptor` is the runtime's, of the user namespace.
    Creating {
        runtime: Process,
        descriptor: RawFd,
        crun: Option<Process>,
    },
    Created,
    /// crun no longer knows the container, and this process removes what is left.
    Removing {
        runtime: Process,
    },
}

impl Stage {
    /// The live processes that are at work on the container.
    pub(crate) fn workers(self) -> impl Iterator<Item = Process> {
        let workers = match self {
            Self::Creating { runtime, crun, .. } => [Some(runtime), crun],
            Self::Created => [None, None],
            Self::Removing { runtime } => [Some(runtime), None],
        };
        workers.into_iter().flatten().filter(|process| process.is_alive())
    }
}

impl Record {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            version: u32,
        }
        match serde_json::from_slice(bytes)? {
            Header { version: VERSION } => Ok(serde_json::from_slice(bytes)?),
            Header { version: 1 } => Ok(serde_json::from_slice::<Version1>(bytes)?.into()),
            Header { version } => bail!("it has format version {version}, and this runtime reads up to {VERSION}"),
        }
    }

    pub(crate) fn state(&self) -> State {
        State::of(&self.root, &self.id)
    }

    /// Its user namespace, unless the container has stopped.
    pub(crate) fn open_namespace(&self) -> Option<UserNs> {
        // The creator comes first: if it has gone by then, crun's state is there.
        let held = match self.stage {
            Stage::Creating { runtime, descriptor, .. } => {
                let path = format!("/proc/{}/fd/{descriptor}", runtime.pid());
                UserNs::open(path.as_ref()).ok().filter(|_| runtime.is_alive())
            }
            _ => None,
        };
        let namespace = held.or_else(|| UserNs::of_process(self.state().init()?.pid()).ok()?.outermost().ok()?)?;
        (namespace.inode() == self.namespace).then_some(namespace)
    }

    /// Whether the container is gone, and nobody is about to make it or to clear up after it.
    pub(crate) fn is_abandoned(&self) -> bool {
        // The last look is for a container whose creators ended after the first.
        !self.state().exists() && self.stage.workers().next().is_none() && !self.state().exists()
    }
}

#[derive(Deserialize)]
struct Version1 {
    root: PathBuf,
    id: String,
    name: Option<String>,
    namespace: u64,
    maps: Option<Maps>,
    #[serde(rename = "bonds")]
    shares: Vec<String>,
    #[serde(default)]
    has_init_system: bool,
    creator: (Process, RawFd),
    crun: Option<Process>,
    overlay: Option<TwinOverlay>,
}

impl From<Version1> for Record {
    fn from(old: Version1) -> Self {
        let (runtime, descriptor) = old.creator;
        Self {
            version: VERSION,
            root: old.root,
            id: old.id,
            name: old.name,
            stage: Stage::Creating { runtime, descriptor, crun: old.crun },
            namespace: old.namespace,
            owner: 0,
            maps: old.maps,
            shares: old.shares,
            has_init_system: old.has_init_system,
            overlay: None,
            twin_overlay: old.overlay,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = r#"{"version":1,"root":"/run/crun","id":"web","name":"shop","namespace":4026532300,
        "maps":{"uid":[{"inside":0,"outside":1879048192,"count":65536}],"gid":[{"inside":0,"outside":1879048192,"count":65536}]},
        "bonds":["net:4026532200"],"has_init_system":true,"creator":[{"pid":7,"process-start-time":9},4],
        "crun":{"pid":8,"process-start-time":9},"overlay":{"first":["/m",41],"work":"/w/isons","owner":"b.1.7"}}"#;

    #[test]
    fn a_record_of_version_1_opens_whole() {
        let record = Record::parse(VERSION_1.as_bytes()).unwrap();
        let record = Record::parse(&serde_json::to_vec(&record).unwrap()).unwrap();
        assert_eq!((record.name.as_deref(), record.namespace, record.owner), (Some("shop"), 4_026_532_300, 0));
        assert_eq!(record.maps.unwrap().uid.to_string(), "0 1879048192 65536\n");
        assert_eq!((record.shares, record.has_init_system), (vec!["net:4026532200".to_owned()], true));
        assert_eq!(record.twin_overlay, Some(TwinOverlay { first: ("/m".into(), 41), work: "/w/isons".into() }));
        assert!(matches!(record.stage, Stage::Creating { descriptor: 4, crun: Some(_), .. }));
    }

    #[test]
    fn a_later_version_is_refused_by_its_number() {
        assert!(Record::parse(br#"{"version":3}"#).unwrap_err().to_string().contains("format version 3"));
    }
}
