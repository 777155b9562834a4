//! Asking the processor for memory that is about to be needed. It is only a hint: no address faults.

pub(crate) const CACHE_LINE: usize = 64;

/// Starts to bring the memory at `address` into the processor's nearest cache.
#[inline(always)]
pub(crate) fn prefetch(address: usize) {
    branches::prefetch_read_data::<u8, 0>(std::ptr::without_provenance(address));
}

/// The same for memory that is about to be written. If another core has it, it then moves once, where a
/// read and a write would take a transfer each.
#[inline(always)]
pub(crate) fn prefetch_to_write(address: usize) {
    branches::prefetch_write_data::<u8, 0>(std::ptr::without_provenance(address));
}

/// The address of `items[index]`, which may be out of bounds.
#[inline(always)]
pub(crate) fn address_of<T>(items: &[T], index: usize) -> usize {
    items.as_ptr().wrapping_add(index).addr()
}
