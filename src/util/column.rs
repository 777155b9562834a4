//! The number that names an entry, and the arrays that it indexes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::prefetch::{address_of, prefetch};

/// An entry's position in its segment's table. It stays the same until that table is rebuilt.
pub(crate) type Bucket = u32;

/// One number for each bucket. It takes no memory until some bucket has another number than `UNSET`,
/// so a cache pays only for the options that it uses.
///
/// The numbers are atomic because a hit, which holds its lock only for reading, moves some of them.
#[derive(Default)]
pub(crate) struct Column<const UNSET: u64>(Box<[AtomicU64]>);

impl<const UNSET: u64> Column<UNSET> {
    #[inline]
    pub(crate) fn get(&self, bucket: Bucket) -> u64 {
        let cell = self.0.get(bucket as usize);
        cell.map_or(UNSET, |cell| cell.load(Relaxed))
    }

    #[inline]
    pub(crate) fn set(&mut self, bucket: Bucket, number: u64) {
        match self.0.get_mut(bucket as usize) {
            Some(cell) => *cell.get_mut() = number,
            None if number == UNSET => {}
            None => self.reserve_and_set(bucket, number),
        }
    }

    /// Like [`set`](Self::set), but the bucket gets its cell even for `UNSET`, so that a hit can
    /// [`overwrite`](Self::overwrite) it.
    pub(crate) fn reserve_and_set(&mut self, bucket: Bucket, number: u64) {
        if bucket as usize >= self.0.len() {
            // A table's size is a power of two, so the column never outgrows it.
            let mut cells = std::mem::take(&mut self.0).into_vec();
            let length = (bucket as usize + 1).next_power_of_two();
            cells.reserve_exact(length - cells.len());
            cells.resize_with(length, || AtomicU64::new(UNSET));
            self.0 = cells.into();
        }
        self.overwrite(bucket, number);
    }

    /// Changes a bucket's number, if the bucket has a cell.
    #[inline]
    pub(crate) fn overwrite(&self, bucket: Bucket, number: u64) {
        if let Some(cell) = self.0.get(bucket as usize) {
            cell.store(number, Relaxed);
        }
    }

    /// Skips the store when it can, since a hot entry is read many times in one tick of the clock.
    #[inline]
    pub(crate) fn raise(&self, bucket: Bucket, number: u64) {
        if self.get(bucket) < number {
            self.overwrite(bucket, number);
        }
    }

    /// Gets ready to read the cell of a bucket at or soon after `home`, which is taken modulo the size.
    #[inline]
    pub(crate) fn prefetch(&self, home: usize) {
        prefetch(address_of(&self.0, home & self.0.len().wrapping_sub(1)));
    }
}
