//! A process of release 0.1, as Redis sees it: that release's own scripts, and its bytes.

use redis::{Connection, Script, Value};

use super::{PATIENCE, Redis, copy_key, lease_key};

const ID: u64 = 0x0102_0304_0506_0708;
const CHANNEL: &str = "larder:1:1:t:db0";
const HOUR: u64 = 3_600_000;

pub struct Release {
    commands: Connection,
    subscription: Connection,
}

#[derive(Debug, PartialEq)]
pub enum Looked {
    Value(u32),
    Undecodable,
    Leased,
    Busy,
}

impl Release {
    pub fn on(redis: &Redis) -> Self {
        let client = redis::Client::open(redis.url()).unwrap();
        let [commands, mut subscription] = [(); 2].map(|()| client.get_connection().unwrap());
        subscription.set_read_timeout(Some(PATIENCE)).unwrap();
        let subscribe = redis::cmd("SUBSCRIBE").arg(CHANNEL).take();
        subscribe.exec(&mut subscription).unwrap();
        Self {
            commands,
            subscription,
        }
    }

    fn run(&mut self, code: &str, keys: &[Vec<u8>], args: impl redis::ToRedisArgs) -> Value {
        let script = Script::new(code);
        script
            .key(keys)
            .arg(args)
            .invoke(&mut self.commands)
            .unwrap()
    }

    pub fn look(&mut self, key: u32) -> Looked {
        let (keys, args) = ([copy_key(key), lease_key(key)], (token(), HOUR, ""));
        let replies = self.run(include_str!("release/look.lua"), &keys, args);
        match &replies.as_sequence().unwrap()[0] {
            Value::Int(0) => Looked::Busy,
            Value::Int(1) => Looked::Leased,
            reply => {
                let (bytes, left): (Vec<u8>, u64) = redis::from_redis_value_ref(reply).unwrap();
                let life = u64::from_be_bytes(bytes[18..26].try_into().unwrap());
                match (&bytes[..2], rmp_serde::from_slice(&bytes[26..])) {
                    (b"\x01v", Ok(value)) if left <= life => Looked::Value(value),
                    _ => Looked::Undecodable,
                }
            }
        }
    }

    pub fn fill(&mut self, key: u32, value: u32) {
        let numbers = [ID, 1, HOUR].map(u64::to_be_bytes);
        let value = rmp_serde::to_vec(&value).unwrap();
        let copy = [b"\x01v", numbers.as_flattened(), &value].concat();
        let (keys, args) = ([copy_key(key), lease_key(key)], (token(), copy, HOUR));
        self.run(include_str!("release/fill.lua"), &keys, args);
    }

    pub fn load(&mut self, key: u32, value: u32) {
        assert_eq!(self.look(key), Looked::Leased);
        self.fill(key, value);
    }

    pub fn invalidate(&mut self, key: u32) {
        let name = rmp_serde::to_vec(&key).unwrap();
        let length = (name.len() as u32).to_be_bytes();
        let message = [&ID.to_be_bytes()[..], &length, &name].concat();
        let keys = [
            b"larder:1:1:t:changed".into(),
            copy_key(key),
            lease_key(key),
        ];
        let args = (10_000, CHANNEL, message);
        self.run(include_str!("release/invalidate.lua"), &keys, args);
    }

    /// The keys that the next message from another process makes it drop, or `None` for all.
    pub fn hear(&mut self) -> Option<Vec<u32>> {
        let push = self.subscription.recv_response().unwrap();
        let (_, _, message): (String, String, Vec<u8>) = redis::from_redis_value(push).unwrap();
        if message.starts_with(&ID.to_be_bytes()) {
            return self.hear();
        }
        let (mut rest, mut keys) = (message.get(8..)?, Vec::new());
        while !rest.is_empty() {
            let (length, tail) = rest.split_first_chunk()?;
            let (name, tail) = tail.split_at_checked(u32::from_be_bytes(*length) as usize)?;
            keys.push(rmp_serde::from_slice(name).unwrap());
            rest = tail;
        }
        (!keys.is_empty()).then_some(keys)
    }
}

fn token() -> String {
    format!("{ID:016x}:1")
}
