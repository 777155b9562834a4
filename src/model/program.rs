//! The operations that a program is made of, and the values that they carry.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;

pub type Key = u8;
/// Every time and duration here is in whole milliseconds.
pub type Millis = u64;

/// Few, so that operations meet.
pub const KEYS: Key = 5;

/// What the weigher and the `Expiry` make of a value, in a cache that has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traits {
    pub weight: u64,
    pub lifetime: Option<Millis>,
    pub quirk: Quirk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quirk {
    None,
    /// It takes over the time left to the value that it replaces.
    InheritsLifetime,
    LivesAfterRead(Millis),
    PanicsWeigher,
    PanicsExpiry,
}

/// No two values have the same `id`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value {
    pub id: u32,
    pub traits: Traits,
}

/// What the source does about a key.
#[derive(Clone, Copy, Debug)]
pub enum Behaviour {
    Has(Traits),
    Lacks,
    FailsKey,
    FailsCall,
    Panics,
}

#[derive(Clone, Debug)]
pub enum Operation {
    Ask(Request),
    GetIfPresent(Key),
    Insert(Key, Traits),
    Compute(Key, Option<Traits>),
    Invalidate(Key),
    /// Condemns the values whose id is odd, or else even.
    InvalidateIf {
        odd: bool,
    },
    InvalidateAll,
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
pub enum Request {
    Get(Key),
    GetWith(Key),
    GetEach(Vec<Key>),
    GetAll(Vec<Key>),
    GetAllWith(Vec<Key>),
    Refresh(Key),
    RefreshAll(Vec<Key>),
    Write(Key, Traits),
    Delete(Key),
    WriteAll(Vec<(Key, Traits)>),
    DeleteAll(Vec<Key>),
    CleanUp,
}

/// Multiples of ten, so that times often fall exactly on a deadline.
pub fn duration() -> impl Strategy<Value = Millis> {
    prop_oneof![8 => (1..=8u64).prop_map(|tens| 10 * tens), 1 => Just(5000)]
}

pub fn lifetime() -> impl Strategy<Value = Millis> {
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
        2 => Just(Behaviour::Lacks),
        2 => Just(Behaviour::FailsKey),
        1 => Just(Behaviour::FailsCall),
        1 => Just(Behaviour::Panics),
    ]
}

fn request() -> impl Strategy<Value = Request> {
    let keys = || vec(0..KEYS, 0..=5);
    prop_oneof![
        8 => (0..KEYS).prop_map(Request::Get),
        2 => (0..KEYS).prop_map(Request::GetWith),
        4 => keys().prop_map(Request::GetEach),
        2 => keys().prop_map(Request::GetAll),
        2 => keys().prop_map(Request::GetAllWith),
        3 => (0..KEYS).prop_map(Request::Refresh),
        2 => keys().prop_map(Request::RefreshAll),
        2 => (0..KEYS, traits()).prop_map(|(key, traits)| Request::Write(key, traits)),
        1 => (0..KEYS).prop_map(Request::Delete),
        2 => vec((0..KEYS, traits()), 0..=4).prop_map(Request::WriteAll),
        1 => keys().prop_map(Request::DeleteAll),
        1 => Just(Request::CleanUp),
    ]
}

pub fn operation() -> impl Strategy<Value = Operation> {
    let step =
        prop_oneof![6 => (1..=4u64).prop_map(|tens| 10 * tens), 2 => 1..=9u64, 1 => duration()];
    let keys = prop_oneof![Just(1), Just(usize::from(KEYS))];
    prop_oneof![
        30 => request().prop_map(Operation::Ask),
        4 => (0..KEYS).prop_map(Operation::GetIfPresent),
        6 => (0..KEYS, traits()).prop_map(|(key, traits)| Operation::Insert(key, traits)),
        2 => (0..KEYS, option::of(traits())).prop_map(|(key, new)| Operation::Compute(key, new)),
        3 => (0..KEYS).prop_map(Operation::Invalidate),
        2 => any::<bool>().prop_map(|odd| Operation::InvalidateIf { odd }),
        1 => Just(Operation::InvalidateAll),
        1 => (0..=10u64).prop_map(Operation::SetMaximum),
        14 => step.prop_map(Operation::Advance),
        2 => (0..4usize).prop_map(Operation::Cancel),
        8 => (0..KEYS, behaviour()).prop_map(|(key, how)| Operation::Script(key, how)),
        2 => option::weighted(0.8, 0..KEYS).prop_map(Operation::Volunteer),
        5 => any::<bool>().prop_map(Operation::Hold),
        12 => (0..4usize, keys).prop_map(|(call, keys)| Operation::Release { call, keys }),
    ]
}
