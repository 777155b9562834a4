//! Lifetimes chosen entry by entry.

use std::sync::Arc;
use std::time::Duration;

/// Gives each entry its own lifetime and refresh time. A lifetime of `None` means for ever.
///
/// A closure `Fn(&K, &V) -> Option<Duration>` is an `Expiry` that applies on create and update. Both
/// its parameters must be annotated as references, if only with `&_`.
///
/// With `expire_after_write` or `expire_after_access` also set, the earliest deadline wins.
///
/// These methods run while part of the cache is locked: keep them quick, and do not call the cache
/// from them.
///
/// ```
/// use larder::{CacheBuilder, Expiry};
/// use std::time::{Duration, Instant};
///
/// #[derive(Clone)]
/// struct Token { valid_until: Instant }
///
/// struct TokenLife;
///
/// impl Expiry<String, Token> for TokenLife {
///     fn expire_after_create(&self, _: &String, token: &Token) -> Option<Duration> {
///         Some(token.valid_until.saturating_duration_since(Instant::now()))
///     }
///
///     fn refresh_after(&self, client: &String, token: &Token) -> Option<Duration> {
///         Some(self.expire_after_create(client, token)? / 2)
///     }
/// }
///
/// let tokens = CacheBuilder::new().expire_after(TokenLife).build(|_client: String| async {
///     Ok(Token { valid_until: Instant::now() + Duration::from_secs(3600) })
/// })?;
/// # Ok::<(), larder::ConfigError>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot choose lifetimes for a cache of `{K}` to `{V}`",
    note = "implement `Expiry`, or pass a closure like `|key: &{K}, value: &{V}| Some(Duration::from_secs(60))`"
)]
pub trait Expiry<K, V>: Send + Sync + 'static {
    /// The lifetime of a value stored under a key that had none, or had an expired one.
    fn expire_after_create(&self, key: &K, value: &V) -> Option<Duration>;

    /// The lifetime of a value that replaces a live one, which had `remaining` left. By default,
    /// the same as on create.
    fn expire_after_update(
        &self,
        key: &K,
        value: &V,
        remaining: Option<Duration>,
    ) -> Option<Duration> {
        let _ = remaining;
        self.expire_after_create(key, value)
    }

    /// The lifetime of a value from a read on. By default `remaining`, which changes nothing.
    fn expire_after_read(
        &self,
        key: &K,
        value: &V,
        remaining: Option<Duration>,
    ) -> Option<Duration> {
        let _ = (key, value);
        remaining
    }

    /// How long after it is stored a read should reload the value. `None`, the default, leaves that
    /// to `refresh_after_write`. A cache without a loader never asks.
    fn refresh_after(&self, key: &K, value: &V) -> Option<Duration> {
        let _ = (key, value);
        None
    }
}

impl<K, V, F> Expiry<K, V> for F
where
    F: Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
{
    fn expire_after_create(&self, key: &K, value: &V) -> Option<Duration> {
        self(key, value)
    }
}

#[diagnostic::do_not_recommend]
impl<K, V, E: Expiry<K, V> + ?Sized> Expiry<K, V> for Arc<E> {
    fn expire_after_create(&self, key: &K, value: &V) -> Option<Duration> {
        (**self).expire_after_create(key, value)
    }

    fn expire_after_update(
        &self,
        key: &K,
        value: &V,
        remaining: Option<Duration>,
    ) -> Option<Duration> {
        (**self).expire_after_update(key, value, remaining)
    }

    fn expire_after_read(
        &self,
        key: &K,
        value: &V,
        remaining: Option<Duration>,
    ) -> Option<Duration> {
        (**self).expire_after_read(key, value, remaining)
    }

    fn refresh_after(&self, key: &K, value: &V) -> Option<Duration> {
        (**self).refresh_after(key, value)
    }
}
