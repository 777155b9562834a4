//! What has changed since some slow operation began.
//!
//! A change reaches a running load by detaching its key's flight. That does not work for a key that a
//! bulk loader returns unasked, or that is being written through to a shared tier or restored, since
//! those have no flight. Nor does it work for a tag, since a load's tags are not known until it ends.
//! Such an operation holds a [`Mark`] instead. While any mark exists the journal notes the hashes that
//! change, and the operation checks it before it stores anything.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use foldhash::HashMap;

use crate::util::sync::{Mutex, interleave};

/// A journal keeps between one and two pages of hashes. To a mark that is older than those,
/// everything counts as changed. While an exact mark is open, the current page grows instead.
const PAGE: usize = 14_000;

#[derive(Default)]
pub(crate) struct Journal(Arc<Changes>);

#[derive(Default)]
struct Changes {
    open_marks: AtomicUsize,
    exact_marks: AtomicUsize,
    /// The number of changes noted. It is raised under the lock, which orders changes and checks.
    changes: AtomicU64,
    /// The value of `changes` when the pages were last emptied.
    emptied_at: AtomicU64,
    pages: Mutex<Pages>,
}

/// Maps a hash to the number of its last change.
#[derive(Default)]
struct Pages {
    current: HashMap<u64, u64>,
    previous: HashMap<u64, u64>,
    /// The last change to fall off the pages.
    last_forgotten: u64,
    /// The last change that applied to every hash.
    last_of_all: u64,
}

/// A moment in a journal.
pub(crate) struct Mark {
    changes: u64,
    is_exact: bool,
    journal: Arc<Changes>,
}

impl Mark {
    /// Whether anything at all has changed since.
    pub(crate) fn is_outdated(&self) -> bool {
        interleave();
        self.journal.changes.load(SeqCst) != self.changes
    }

    /// Errs towards `true`, for a mark that is older than the journal can remember.
    pub(crate) fn may_have_changed(&self, hash: u64) -> bool {
        self.is_outdated() && {
            let pages = self.journal.pages.lock();
            let noted = pages.current.get(&hash).or(pages.previous.get(&hash));
            let last_change = noted.copied().unwrap_or(0).max(pages.last_of_all);
            last_change.max(pages.last_forgotten) > self.changes
        }
    }
}

impl Drop for Mark {
    fn drop(&mut self) {
        let journal = &*self.journal;
        if self.is_exact {
            journal.exact_marks.fetch_sub(1, SeqCst);
        }
        if journal.open_marks.fetch_sub(1, SeqCst) == 1
            && journal.changes.load(SeqCst) != journal.emptied_at.load(SeqCst)
        {
            let mut pages = journal.pages.lock();
            if journal.open_marks.load(SeqCst) == 0 {
                *pages = Pages::default();
                (journal.emptied_at).store(journal.changes.load(SeqCst), SeqCst);
            }
        }
    }
}

impl Journal {
    /// An exact mark never grows too old, because the journal forgets nothing while it is open.
    pub(crate) fn mark(&self, is_exact: bool) -> Mark {
        if is_exact {
            self.0.exact_marks.fetch_add(1, SeqCst);
        }
        self.0.open_marks.fetch_add(1, SeqCst);
        interleave();
        Mark {
            changes: self.0.changes.load(SeqCst),
            is_exact,
            journal: self.0.clone(),
        }
    }

    #[inline]
    pub(crate) fn has_marks(&self) -> bool {
        interleave();
        self.0.open_marks.load(SeqCst) > 0
    }

    #[inline]
    pub(crate) fn note(&self, hash: u64) {
        if self.has_marks() {
            self.write(Some(hash));
        }
    }

    pub(crate) fn note_all(&self) {
        if self.has_marks() {
            self.write(None);
        }
    }

    fn write(&self, hash: Option<u64>) {
        let mut pages = self.0.pages.lock();
        let number = self.0.changes.fetch_add(1, SeqCst) + 1;
        let Some(hash) = hash else {
            pages.last_of_all = number;
            return;
        };
        if pages.current.len() >= PAGE && self.0.exact_marks.load(SeqCst) == 0 {
            let full = std::mem::take(&mut pages.current);
            let forgotten = std::mem::replace(&mut pages.previous, full);
            pages.last_forgotten = forgotten.into_values().fold(pages.last_forgotten, u64::max);
        }
        pages.current.insert(hash, number);
    }
}
