//! Turning keys and values into bytes and back.

use crate::error::catch;

/// The functions run the user's code. They give no reason for a failure, as it could quote the data.
pub(crate) struct Format<T> {
    pub encode: fn(&T) -> Option<Vec<u8>>,
    pub decode: fn(&[u8]) -> Option<T>,
}

impl<T> Format<T> {
    pub(super) fn encode(&self, item: &T) -> Option<Vec<u8>> {
        catch(|| (self.encode)(item)).ok()?
    }

    pub(super) fn decode(&self, bytes: &[u8]) -> Option<T> {
        catch(|| (self.decode)(bytes)).ok()?
    }
}

impl<T> Clone for Format<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Format<T> {}
