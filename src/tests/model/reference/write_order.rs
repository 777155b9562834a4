//! The model's writes: one list, in which a write waits for each earlier one that shares a key.

use crate::ErrorKind;
use crate::tests::model::program::{Key, Value};
use crate::tests::model::source::CallId;

/// Each key with its value, or with none for a delete.
pub(crate) type Items = Vec<(Key, Option<Value>)>;

#[derive(Debug, Default)]
pub(crate) struct Write {
    pub items: Items,
    call: Option<CallId>,
    pub has_ended: bool,
    pub failures: Vec<(Key, ErrorKind)>,
}

#[derive(Default)]
pub(crate) struct WriteOrder(pub Vec<Write>);

impl WriteOrder {
    /// Returns the write's number. A key that is given twice keeps its first place and last value.
    pub(crate) fn submit(&mut self, given: Items) -> usize {
        let mut items = Items::new();
        for (key, value) in given {
            match items.iter_mut().find(|(other, _)| *other == key) {
                Some(item) => item.1 = value,
                None => items.push((key, value)),
            }
        }
        self.0.push(Write {
            has_ended: items.is_empty(),
            items,
            ..Write::default()
        });
        self.0.len() - 1
    }

    /// The writes that have not been called, and have nothing to wait for.
    fn due(&self) -> Vec<usize> {
        let (mut due, mut taken) = (Vec::new(), Vec::new());
        for (number, write) in self.0.iter().enumerate().filter(|(_, w)| !w.has_ended) {
            let keys = write.items.iter().map(|&(key, _)| key);
            if write.call.is_none() && keys.clone().all(|key| !taken.contains(&key)) {
                due.push(number);
            }
            taken.extend(keys);
        }
        due
    }

    pub(crate) fn start(&mut self, call: CallId, items: &Items) {
        let number = self.due().into_iter().find(|&n| self.0[n].items == *items);
        self.0[number.expect("the writer was called out of turn")].call = Some(call);
    }

    pub(crate) fn end(&mut self, call: CallId) -> usize {
        let number = self.0.iter().position(|w| w.call == Some(call)).unwrap();
        self.0[number].has_ended = true;
        number
    }

    /// Asserts that no write waits needlessly, and counts the keys that have one under way.
    pub(crate) fn busy_keys(&self) -> usize {
        assert_eq!(self.due(), [0; 0], "writes that could have started");
        let under_way = self.0.iter().filter(|write| !write.has_ended);
        let keys = under_way.flat_map(|write| write.items.iter().map(|&(key, _)| key));
        keys.collect::<std::collections::BTreeSet<_>>().len()
    }
}
