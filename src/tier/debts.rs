//! The invalidations that have yet to be delivered.

use foldhash::HashMap;

use super::{KEYS_PER_CALL, Name};

/// Beyond this many keys, it is everything that is owed.
const MOST_KEYS: usize = 65_536;

/// A debt stays here while it is being paid. Each has a serial number, so that a payment does not
/// cancel a debt for the same key that arose after it was sent.
#[derive(Default)]
pub(super) struct Debts {
    keys: HashMap<Name, u64>,
    everything: Option<u64>,
    serial: u64,
}

pub(super) struct Payment {
    /// `None` for everything.
    pub names: Option<Vec<Name>>,
    up_to: u64,
}

impl Debts {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.everything.is_none()
    }

    pub fn add(&mut self, names: &[Name]) {
        self.serial += 1;
        if self.keys.len() + names.len() > MOST_KEYS {
            self.keys = HashMap::default();
            self.everything = Some(self.serial);
        } else {
            let debts = names.iter().map(|name| (name.clone(), self.serial));
            self.keys.extend(debts);
        }
    }

    pub fn next_payment(&self) -> Option<Payment> {
        let some_keys = || self.keys.keys().take(KEYS_PER_CALL).cloned().collect();
        (!self.is_empty()).then(|| Payment {
            names: self.everything.is_none().then(some_keys),
            up_to: self.serial,
        })
    }

    pub fn settle(&mut self, Payment { names, up_to }: Payment) {
        let Some(names) = names else {
            self.everything.take_if(|serial| *serial <= up_to);
            return self.keys.retain(|_, serial| *serial > up_to);
        };
        for name in names {
            if self.keys.get(&name).is_some_and(|&serial| serial <= up_to) {
                self.keys.remove(&name);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(count: usize) -> Vec<Name> {
        (0..count).map(|n| n.to_be_bytes().into()).collect()
    }

    #[test]
    fn a_debt_that_arises_during_a_payment_outlasts_it() {
        for count in [1, MOST_KEYS + 1] {
            let mut debts = Debts::default();
            debts.add(&names(count));
            let payment = debts.next_payment().unwrap();
            debts.add(&names(1));
            debts.settle(payment);

            let payment = debts.next_payment().unwrap();
            assert_eq!(payment.names, Some(names(1)));
            debts.settle(payment);
            assert!(debts.is_empty());
        }
    }

    #[test]
    fn too_many_keys_become_everything() {
        let mut debts = Debts::default();
        debts.add(&names(MOST_KEYS + 1));
        assert!(debts.keys.is_empty());
        assert_eq!(debts.next_payment().unwrap().names, None);
    }
}
