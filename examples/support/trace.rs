//! Reads an access trace: the keys that some real program asked for, in order.
//!
//! A line is `KEY`, or `KEY COUNT` for COUNT consecutive keys from KEY up. In a trace with
//! sizes it is `KEY BYTES`. The file may be gzipped, and its text may be UTF-8 or UTF-16. Both are
//! told by content, not by name.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;
use larder::BoxError;

/// Past this, a COUNT is more likely a slip than a replay that someone means to wait for.
const MAX_REQUESTS: u64 = 100_000_000;
/// Keeps a file that is not a trace from being gathered into one enormous line.
const MAX_LINE_LENGTH: usize = 1_000;

/// A sequence of keys. Runs stay folded, so memory follows the lines and not the requests.
#[derive(Debug, Default)]
pub struct Trace {
    runs: Vec<Run>,
    requests: u64,
}

#[derive(Debug)]
struct Run {
    first: u64,
    count: u64,
}

impl Trace {
    /// Every key, in the order it was asked for.
    pub fn keys(&self) -> impl Iterator<Item = u64> {
        self.runs
            .iter()
            .flat_map(|run| (0..run.count).map(|step| run.first + step))
    }

    /// How many requests the trace makes.
    pub fn len(&self) -> usize {
        self.requests as usize
    }

    fn add_line(&mut self, line: &str) -> Result<(), String> {
        let mut fields = line.split_ascii_whitespace();
        let Some(key) = fields.next() else {
            return Ok(());
        };
        let first = number(key, "KEY")?;
        let count = fields.next().map_or(Ok(1), |text| number(text, "COUNT"))?;
        if fields.next().is_some() {
            let found = excerpt(line.trim());
            return Err(format!("expected `KEY` or `KEY COUNT`, found {found}"));
        }
        if count > MAX_REQUESTS - self.requests {
            return Err(format!(
                "expected at most {MAX_REQUESTS} requests in all, found {count} more after {}",
                self.requests
            ));
        }
        if first.checked_add(count.saturating_sub(1)).is_none() {
            return Err(format!(
                "expected a run that ends by {}, found {count} keys from {first} up",
                u64::MAX
            ));
        }
        self.requests += count;
        self.runs.push(Run { first, count });
        Ok(())
    }
}

/// Reads the whole file. An error names the file, the line and what was expected there.
pub fn read(path: &Path) -> Result<Trace, BoxError> {
    let mut trace = Trace::default();
    for_each_line(path, |line| trace.add_line(line))?;
    Ok(trace)
}

/// Reads a trace with sizes, as pairs of a key and its bytes.
#[allow(dead_code, reason = "the service example has no use for sizes")]
pub fn read_sized(path: &Path) -> Result<Vec<(u64, u64)>, BoxError> {
    let mut requests = Vec::new();
    for_each_line(path, |line| {
        let mut fields = line.split_ascii_whitespace();
        match (fields.next(), fields.next(), fields.next()) {
            (None, ..) => {}
            (Some(key), Some(bytes), None) => {
                requests.push((number(key, "KEY")?, number(bytes, "BYTES")?));
            }
            _ => {
                return Err(format!(
                    "expected `KEY BYTES`, found {}",
                    excerpt(line.trim())
                ));
            }
        }
        Ok(())
    })?;
    Ok(requests)
}

fn for_each_line(
    path: &Path,
    mut add: impl FnMut(&str) -> Result<(), String>,
) -> Result<(), BoxError> {
    let name = path.display();
    let mut text = Text::open(path).map_err(|error| format!("{name}: {error}"))?;
    let mut line = String::new();
    for number in 1_u64.. {
        let located = |problem: String| format!("{name}, line {number}: {problem}");
        let more = text
            .read_line(&mut line)
            .map_err(|error| located(error.to_string()))?;
        add(&line).map_err(located)?;
        if !more {
            break;
        }
    }
    Ok(())
}

fn number(text: &str, field: &str) -> Result<u64, String> {
    text.parse().map_err(|_| {
        let (max, found) = (u64::MAX, excerpt(text));
        format!("expected {field} to be a whole number from 0 to {max}, found {found}")
    })
}

/// The start of some text, quoted so that it is safe to print.
fn excerpt(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// How two bytes make a UTF-16 code unit.
type ByteOrder = fn([u8; 2]) -> u16;

/// A file's text, whatever its compression, encoding and line endings.
struct Text {
    bytes: io::Bytes<BufReader<Box<dyn Read>>>,
    utf16: Option<ByteOrder>,
    after_carriage_return: bool,
}

impl Text {
    fn open(path: &Path) -> io::Result<Self> {
        let mut file = BufReader::new(File::open(path)?);
        let mut plain: Box<dyn Read> = match file.fill_buf()? {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(file)),
            _ => Box::new(file),
        };

        let mut head = Vec::new();
        plain.by_ref().take(3).read_to_end(&mut head)?;
        let (mark_length, utf16): (_, Option<ByteOrder>) = match head[..] {
            [0xef, 0xbb, 0xbf] => (3, None),
            [0xff, 0xfe, ..] => (2, Some(u16::from_le_bytes)),
            [0xfe, 0xff, ..] => (2, Some(u16::from_be_bytes)),
            // With no byte-order mark, the zero half of an ASCII character tells.
            [1..=0xff, 0, ..] => (0, Some(u16::from_le_bytes)),
            [0, 1..=0xff, ..] => (0, Some(u16::from_be_bytes)),
            _ => (0, None),
        };
        let text: Box<dyn Read> = Box::new(Cursor::new(head.split_off(mark_length)).chain(plain));
        Ok(Self {
            bytes: BufReader::new(text).bytes(),
            utf16,
            after_carriage_return: false,
        })
    }

    /// Replaces `line` with the next one, and tells whether another follows it.
    fn read_line(&mut self, line: &mut String) -> io::Result<bool> {
        line.clear();
        while let Some(character) = self.next_character()? {
            let ends_crlf = self.after_carriage_return && character == '\n';
            self.after_carriage_return = character == '\r';
            match character {
                _ if ends_crlf => {}
                '\r' | '\n' => return Ok(true),
                _ if line.len() >= MAX_LINE_LENGTH => {
                    return Err(io::Error::other(format!(
                        "expected one or two numbers, found a long line that starts {}",
                        excerpt(line)
                    )));
                }
                _ => line.push(character),
            }
        }
        Ok(false)
    }

    /// A trace is all ASCII, so anything else need only show up in an error message.
    fn next_character(&mut self) -> io::Result<Option<char>> {
        let Some(byte) = self.bytes.next().transpose()? else {
            return Ok(None);
        };
        let unit = match self.utf16 {
            None => u16::from(byte),
            Some(join) => match self.bytes.next().transpose()? {
                Some(second) => join([byte, second]),
                None => return Err(io::Error::other("expected UTF-16, found half a character")),
            },
        };
        let ascii = u8::try_from(unit).ok().filter(u8::is_ascii);
        Ok(Some(ascii.map_or(char::REPLACEMENT_CHARACTER, char::from)))
    }
}
