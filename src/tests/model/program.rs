//! The operations that a program is made of, and the values that they carry.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::Union;

pub(super) type Key = u8;
/// Every time and duration here is in whole milliseconds.
pub(super) type Millis = u64;

/// Few, so that operations meet.
pub(super) const KEYS: Key = 5;

/// What the weigher and the `Expiry` make of a value, in a cache that has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Traits {
    pub weight: u64,
    pub lifetime: Option<Millis>,
    pub quirk: Quirk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Quirk {
    None,
    /// It takes over the time left to the value that it replaces.
    InheritsLifetime,
    LivesAfterRead(Millis),
    /// It panics the tagger too.
    PanicsWeigher,
    PanicsExpiry,
}

/// No two values have the same `id`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Value {
    pub id: u32,
    pub traits: Traits,
}

/// A value has two of these, one for its id and one for its key.
pub(super) const TAGS: [&str; 4] = ["even id", "odd id", "even key", "odd key"];

pub(super) fn tags_of(key: Key, value: &Value) -> [&'static str; 2] {
    [TAGS[value.id as usize % 2], TAGS[2 + usize::from(key % 2)]]
}

/// What the closure of an `update` does.
#[derive(Clone, Copy, Debug)]
pub(super) enum Change {
    Keep,
    Put(Traits),
    Remove,
    Fail,
    Panic,
}

/// What the source does about a key.
#[derive(Clone, Copy, Debug)]
pub(super) enum Behaviour {
    Has(Traits),
    Lacks,
    /// It lacks the key, and a bulk call says so at once with `not_found`.
    Denies,
    FailsKey,
    FailsCall,
    Panics,
}

#[derive(Clone, Debug)]
pub(super) enum Operation {
    Ask(Request),
    GetIfPresent(Key),
    Insert(Key, Traits),
    EntryIfPresent(Key),
    InsertFor(Key, Traits, Millis),
    SetTimeLeft(Key, Millis),
    Compute(Key, Option<Traits>),
    Invalidate(Key),
    /// Condemns the values whose id is odd, or else even.
    InvalidateIf {
        odd: bool,
    },
    InvalidateKeysIf {
        odd: bool,
    },
    InvalidateTag(&'static str),
    InvalidateAll,
    Remove(Key),
    /// Removes a value whose id is odd.
    RemoveIf(Key),
    SetMaximum(u64),
    Advance(Millis),
    /// Drops one of the callers that are waiting.
    Cancel(usize),
    Script(Key, Behaviour),
    /// Sets the key that bulk calls answer unasked.
    Volunteer(Option<Key>),
    /// Whether the calls from now on wait to be released.
    Hold(bool),
    /// Lets one of the held calls go on by so many keys.
    Release {
        call: usize,
        keys: usize,
    },
}

/// A call of an async method.
#[derive(Clone, Debug)]
pub(super) enum Request {
    Get(Key),
    GetWith(Key),
    Init(Key),
    GetEach(Vec<Key>),
    GetAll(Vec<Key>),
    GetAllWith(Vec<Key>),
    Refresh(Key),
    RefreshAll(Vec<Key>),
    Write(Key, Traits),
    Delete(Key),
    WriteAll(Vec<(Key, Traits)>),
    DeleteAll(Vec<Key>),
    Update(Key, Change),
    EntryGet(Key, Options),
    EntryInit(Key, Options),
    EntryUpdate(Key, Change, Option<Millis>),
    InitAll(Vec<Key>),
    CleanUp,
}

/// The options of a read through `entry`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Options {
    pub lifetime: Option<Millis>,
    /// Whether `reload_if` is to reject a value whose id is odd.
    pub rejects_odd: bool,
}

pub(super) fn is_odd(value: &Value) -> bool {
    value.id % 2 == 1
}

/// Multiples of ten, so that times often fall exactly on a deadline.
pub(super) fn duration() -> impl Strategy<Value = Millis> {
    prop_oneof![8 => (1..=8u64).prop_map(|tens| 10 * tens), 1 => Just(5000)]
}

pub(super) fn lifetime() -> impl Strategy<Value = Millis> {
    prop_oneof![15 => duration(), 1 => Just(0)]
}

fn traits() -> impl Strategy<Value = Traits> {
    let weight = prop_oneof![6 => 1..=4u64, 1 => Just(0), 1 => 5..=12u64];
    let quirk = prop_oneof![
        14 => Just(Quirk::None),
        2 => Just(Quirk::InheritsLifetime),
        3 => lifetime().prop_map(Quirk::LivesAfterRead),
        1 => Just(Quirk::PanicsWeigher),
        1 => Just(Quirk::PanicsExpiry),
    ];
    (weight, option::weighted(0.8, lifetime()), quirk).prop_map(|(weight, lifetime, quirk)| {
        Traits {
            weight,
            lifetime,
            quirk,
        }
    })
}

fn behaviour() -> impl Strategy<Value = Behaviour> {
    prop_oneof![
        4 => traits().prop_map(Behaviour::Has),
        2 => select(&[Behaviour::Lacks, Behaviour::Denies]),
        2 => Just(Behaviour::FailsKey),
        1 => Just(Behaviour::FailsCall),
        1 => Just(Behaviour::Panics),
    ]
}

fn change() -> impl Strategy<Value = Change> {
    prop_oneof![
        5 => traits().prop_map(Change::Put),
        4 => select(&[Change::Keep, Change::Remove, Change::Fail, Change::Panic]),
    ]
}

/// Each kind of operation on the first `keys` keys, with how common it is.
fn kinds(keys: Key) -> Vec<(u32, BoxedStrategy<Operation>)> {
    use Operation::*;
    use Request::*;

    let key = || 0..keys;
    let some_keys = || vec(key(), 0..=5);
    let entry = || (key(), traits());
    let options = || {
        (option::of(lifetime()), any::<bool>()).prop_map(|(lifetime, rejects_odd)| Options {
            lifetime,
            rejects_odd,
        })
    };
    let step = prop_oneof![6 => (1..=4u64).prop_map(|n| 10 * n), 2 => 1..=9u64, 1 => duration()];
    let progress = prop_oneof![Just(1), Just(usize::from(KEYS))];
    macro_rules! kinds {
        ($($weight:literal: $strategy:expr => $make:expr,)*) => {
            vec![$(($weight, $strategy.prop_map($make).boxed())),*]
        };
    }
    kinds! {
        8: key() => |key| Ask(Get(key)),
        2: key() => |key| Ask(GetWith(key)),
        8: key() => |key| Ask(Init(key)),
        4: some_keys() => |keys| Ask(GetEach(keys)),
        2: some_keys() => |keys| Ask(GetAll(keys)),
        2: some_keys() => |keys| Ask(GetAllWith(keys)),
        4: key() => |key| Ask(Refresh(key)),
        2: some_keys() => |keys| Ask(RefreshAll(keys)),
        2: entry() => |(key, traits)| Ask(Write(key, traits)),
        1: key() => |key| Ask(Delete(key)),
        2: vec(entry(), 0..=4) => |entries| Ask(WriteAll(entries)),
        1: some_keys() => |keys| Ask(DeleteAll(keys)),
        4: (key(), change()) => |(key, change)| Ask(Update(key, change)),
        4: (key(), options()) => |(key, options)| Ask(EntryGet(key, options)),
        4: (key(), options()) => |(key, options)| Ask(EntryInit(key, options)),
        4: (key(), change(), option::of(lifetime())) => |(key, change, life)| Ask(EntryUpdate(key, change, life)),
        4: some_keys() => |keys| Ask(InitAll(keys)),
        2: key() => EntryIfPresent,
        3: (entry(), lifetime()) => |((key, traits), life)| InsertFor(key, traits, life),
        3: (key(), lifetime()) => |(key, left)| SetTimeLeft(key, left),
        1: Just(CleanUp) => Ask,
        4: key() => GetIfPresent,
        6: entry() => |(key, traits)| Insert(key, traits),
        2: (key(), option::of(traits())) => |(key, new)| Compute(key, new),
        3: key() => Invalidate,
        3: any::<bool>() => |odd| InvalidateIf { odd },
        1: any::<bool>() => |odd| InvalidateKeysIf { odd },
        4: select(&TAGS) => InvalidateTag,
        1: key() => Remove,
        1: key() => RemoveIf,
        1: Just(()) => |()| InvalidateAll,
        1: (0..=10u64) => SetMaximum,
        12: step => Advance,
        4: (0..4usize) => Cancel,
        8: (key(), behaviour()) => |(key, how)| Script(key, how),
        2: option::weighted(0.8, key()) => Volunteer,
        5: proptest::bool::weighted(0.7) => Hold,
        10: (0..4usize, progress) => |(call, keys)| Release { call, keys },
    }
}

/// Each program favours some kinds of operation and leaves others out, as in swarm testing (Groce
/// and others). An even mix would rarely build up a state that one common operation undoes.
pub(super) fn program() -> impl Strategy<Value = Vec<Operation>> {
    const LONGEST: usize = 80;
    let emphasis = vec(select(&[0, 1, 1, 4]), kinds(KEYS).len());
    (2..=KEYS, emphasis).prop_ind_flat_map(|(keys, mut emphasis)| {
        // There must be something to choose from.
        emphasis[0] = emphasis[0].max(1);
        let kinds = kinds(keys).into_iter().zip(emphasis);
        let chosen = kinds.filter(|&(_, emphasis)| emphasis > 0);
        let chosen = chosen.map(|((weight, kind), emphasis)| (weight * emphasis, kind));
        vec(Union::new_weighted(chosen.collect()), 1..=LONGEST)
    })
}
