//! The default hasher.

use std::hash::{BuildHasher, Hasher};

/// The default hasher of a cache: fast, and randomly seeded for each builder.
///
/// It is not cryptographic. If an attacker chooses the keys and can time the cache, pass
/// [`std::hash::RandomState`] to [`hasher`](crate::CacheBuilder::hasher) instead.
#[derive(Clone, Debug, Default)]
pub struct DefaultHashBuilder(foldhash::fast::RandomState);

impl BuildHasher for DefaultHashBuilder {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher(self.0.build_hasher())
    }
}

/// Wrapped, and not exported, so that the algorithm can change.
#[expect(
    missing_debug_implementations,
    reason = "its state is derived from a key"
)]
pub struct DefaultHasher(foldhash::fast::FoldHasher<'static>);

macro_rules! forward {
    ($($method:ident: $input:ty),*) => {$(
        #[inline]
        fn $method(&mut self, input: $input) {
            self.0.$method(input);
        }
    )*};
}

impl Hasher for DefaultHasher {
    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }

    forward!(
        write: &[u8],
        write_u8: u8,
        write_u16: u16,
        write_u32: u32,
        write_u64: u64,
        write_u128: u128,
        write_usize: usize
    );
}
