//! Re-owns a directory tree from one id map to another.
//!
//! A survey of the whole tree comes first, and every refusal follows from it. Each inode's ownership is then on disk
//! in a journal before it is changed, and its new ownership is a function of that record alone. So a second attempt can
//! repeat any step without harm. Every change goes through a descriptor that was opened without following a symlink or
//! a mount.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod error;
mod history;
mod index;
mod journal;
mod ownership;
mod report;
mod shifter;
mod survey;
mod system;
mod translation;
mod tree;
mod walk;

use std::path::Path;

use isons_idmap::{Kind, Maps};

pub use error::Error;
use error::Result;
use history::History;
use journal::{Journal, Neighbours, Opened};
pub use report::{Failure, Report, Sample, Stray};
use shifter::Shifter;
use survey::{Survey, Surveyor};
use translation::Translation;
use tree::Tree;

/// What to shift, and how.
#[derive(Debug)]
pub struct Request<'a> {
    /// The top of the tree.
    pub directory: &'a Path,
    /// The maps that the tree is owned by now.
    pub from: &'a Maps,
    /// The maps that it is to be owned by.
    pub to: &'a Maps,
    /// How the user named the maps. An unfinished shift is described by it.
    pub label: &'a str,
    /// Where journals are kept. It must be outside the tree, and only root may write to it.
    pub journals: &'a Path,
    /// Whether only to report, and change nothing.
    pub dry_run: bool,
    /// Whether to move every id, even in a tree that looks as if it has been shifted already.
    pub again: bool,
    /// Whether ids that the maps do not cover, and files with a name outside the tree, may be left.
    pub partial: bool,
    /// Whether set-id files may get the rights of the host's accounts where other users can reach them.
    pub allow_setuid: bool,
    /// Whether the tree may be one of the running system's directories, or lie in one.
    pub allow_system: bool,
}

/// How far a shift has come.
#[derive(Clone, Copy, Debug)]
pub enum Progress {
    /// The tree has this many names, and the changes begin.
    Total(u64),
    /// This many more have been dealt with.
    Done(u64),
}

/// Shifts the tree, or finishes an interrupted shift of it. `progress` is called from several threads, which have
/// working directories of their own.
pub fn shift(request: &Request<'_>, progress: &(dyn Fn(Progress) + Sync)) -> Result<Report> {
    let tree = Tree::open(request.directory)?;
    system::refuse_its_directories(request)?;
    let translation = Translation::new(request.from, request.to);
    let opened = Journal::open(&tree, request)?;
    let (survey, maybe_twice) = match examine(&tree, &translation, request, &opened) {
        Ok(Some(cleared)) => cleared,
        stop => return opened.leave().and(stop).map(|_| Report { already_done: true, ..Report::default() }),
    };
    progress(Progress::Total(survey.names));

    let journal = opened.begin(request)?;
    let shifter = Shifter::new(&tree, &translation, journal.as_ref(), survey.links, request.dry_run);
    let mut report = shifter.run(&|names| progress(Progress::Done(names)))?;
    report.maybe_twice = maybe_twice;
    report.resumed = journal.as_ref().is_some_and(Journal::is_resumed);
    if let Some(journal) = journal.filter(|_| !request.dry_run && report.failures.count == 0) {
        // The journal is needed until the changes are on disk.
        tree.flush()?;
        if translation.overlaps() { journal.keep_as_finished(tree.owner()?)? } else { journal.remove()? }
    }
    Ok(report)
}

/// Makes every refusal. `None` if the shift has finished already; otherwise the survey, and whether `again` has
/// overruled a sign that ids will move twice.
fn examine(
    tree: &Tree,
    translation: &Translation,
    request: &Request<'_>,
    opened: &Opened,
) -> Result<Option<(Survey, bool)>> {
    let finished = opened.finished();
    let neighbours = Neighbours::list(request);
    let is_exposed = !request.allow_setuid && tree.is_exposed(translation)?;
    let may_give_capabilities = is_exposed && translation.standing(Kind::Uid, 0).is_in_target();
    let reads_attributes = finished.is_some() || may_give_capabilities;
    let surveyor = Surveyor { tree, translation, neighbours: &neighbours, is_exposed, reads_attributes };
    let mut survey = surveyor.run()?;
    // Where no owner shows that the tree is unshifted, an ACL or a capability still may.
    if !reads_attributes && !request.again && survey.unshifted.is_none() && survey.ambiguous.is_some() {
        survey = Surveyor { reads_attributes: true, ..surveyor }.run()?;
    }
    let history = History::read(tree, &neighbours, &survey, finished)?;
    let is_done = if opened.is_resumed() { Ok(false) } else { history.is_done(tree, translation, &survey) };
    let maybe_twice = match is_done {
        Ok(false) => false,
        _ if request.again => true,
        done => return done.map(|_| None),
    };
    survey.refuse_harm(request.partial)?;
    Ok(Some((survey, maybe_twice)))
}
