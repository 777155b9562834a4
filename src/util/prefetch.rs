//! Asking the processor for memory that is about to be needed. It is only a hint: no address faults.

/// Starts to bring `items[index]` into the processor's cache. The index may be out of bounds.
#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T], index: usize) {
    prefetch_index::prefetch_index(items, index);
}

/// The same for any address.
#[inline(always)]
pub(crate) fn prefetch_address(address: usize) {
    let base: &[u8] = &[];
    prefetch(base, address.wrapping_sub(base.as_ptr().addr()));
}
