//! The number that names an entry, and the vectors that it indexes.

/// Names an entry within its segment. Slots are dense, so they index plain vectors.
pub(crate) type Slot = u32;

/// Makes `index` valid, growing by an eighth: doubling would waste a third of a full cache.
#[inline]
pub(crate) fn extend_to<T: Clone>(column: &mut Vec<T>, index: usize, fill: T) {
    #[cold]
    fn grow<T: Clone>(column: &mut Vec<T>, index: usize, fill: T) {
        if index >= column.capacity() {
            column.reserve_exact(index - column.len() + 16 + index / 8);
        }
        column.resize(index + 1, fill);
    }
    if index >= column.len() {
        grow(column, index, fill);
    }
}
