//! Remembers keys that were evicted lately.

const WAYS: usize = 8;

#[derive(Clone, Copy, Default)]
struct Ghost {
    hash: u32,
    last_used: u16,
    present: bool,
}

/// A set-associative table. Each set is ordered from newest to oldest.
#[derive(Default)]
pub(super) struct Ghosts {
    sets: Vec<[Ghost; WAYS]>,
}

impl Ghosts {
    pub fn insert(&mut self, hash: u32, last_used: u16, residents: usize) {
        let wanted = residents / WAYS + 1;
        if self.sets.len().abs_diff(wanted) > wanted / 2 {
            self.sets = vec![Default::default(); wanted];
        }
        let index = self.index(hash);
        let set = &mut self.sets[index];
        set.rotate_right(1);
        set[0] = Ghost {
            hash,
            last_used,
            present: true,
        };
    }

    /// Forgets the key, and returns when it was last used.
    pub fn take(&mut self, hash: u32) -> Option<u16> {
        let index = self.index(hash);
        let set = self.sets.get_mut(index)?;
        let way = set.iter().position(|g| g.present && g.hash == hash)?;
        set[way..].rotate_left(1);
        Some(std::mem::take(&mut set[WAYS - 1]).last_used)
    }

    fn index(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.sets.len() as u64) >> 32) as usize
    }
}
