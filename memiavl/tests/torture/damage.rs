//! The ways in which a file goes bad.

use std::{
    fs,
    path::{Path, PathBuf},
};

use fastrand::Rng;

use crate::support::edit;

#[derive(Debug, Clone, PartialEq)]
pub enum Damage {
    Flip(usize, u8),
    Zero(std::ops::Range<usize>),
    Truncate(usize),
    Extend(Vec<u8>),
    Delete,
    SwapWith(PathBuf),
    /// Other bytes at these offsets, under a checksum that fits them.
    Forge(Vec<(usize, u8)>),
}

impl Damage {
    /// `others` are the files that it may be swapped with.
    pub fn random(kind: usize, bytes: &[u8], others: &[&PathBuf], rng: &mut Rng) -> Self {
        let at = rng.usize(..bytes.len().max(1));
        match kind % 10 {
            0..4 if !bytes.is_empty() => Self::Flip(at, 1 << rng.u8(..8)),
            4 => Self::Zero(at..bytes.len().min(at + rng.usize(1..100))),
            5 => Self::Truncate(if rng.u8(..4) == 0 { 0 } else { at }),
            6 => Self::Delete,
            7 => Self::SwapWith(PathBuf::clone(rng.choice(others).unwrap())),
            8 if !bytes.is_empty() => {
                let edits = (0..rng.usize(1..6)).map(|_| {
                    (rng.usize(..bytes.len()), [0, 1, 0x7f, 0xff, rng.u8(..)][rng.usize(..5)])
                });
                Self::Forge(edits.collect())
            }
            _ => Self::Extend((0..rng.usize(1..100)).map(|_| rng.u8(..)).collect()),
        }
    }

    pub fn inflict(&self, db: &Path, file: &Path) {
        let path = db.join(file);
        match self {
            Self::Flip(at, bit) => edit(path, |bytes| bytes[*at] ^= bit),
            Self::Zero(range) => edit(path, |bytes| bytes[range.clone()].fill(0)),
            Self::Truncate(len) => edit(path, |bytes| bytes.truncate(*len)),
            Self::Extend(more) => edit(path, |bytes| bytes.extend(more)),
            Self::Delete => fs::remove_file(path).unwrap(),
            Self::SwapWith(other) => {
                let (other, between) = (db.join(other), db.join("between"));
                for (from, to) in [(&path, &between), (&other, &path), (&between, &other)] {
                    fs::rename(from, to).unwrap();
                }
            }
            Self::Forge(edits) => edit(path, |bytes| {
                let sums = checksums(bytes, file.starts_with("wal"));
                edits.iter().for_each(|&(at, byte)| bytes[at] = byte);
                for (at, covered) in sums {
                    let sum = crc32fast::hash(&bytes[covered]);
                    bytes[at..at + 4].copy_from_slice(&sum.to_le_bytes());
                }
            }),
        }
    }
}

/// Where each CRC of a file stands, and what it covers.
fn checksums(bytes: &[u8], is_log: bool) -> Vec<(usize, std::ops::Range<usize>)> {
    let mut candidates = Vec::from_iter(bytes.len().checked_sub(4).map(|end| (end, 0..end)));
    let mut rest = bytes;
    while is_log && let Ok(len) = prost::decode_length_delimiter(&mut rest) {
        let start = bytes.len() - rest.len();
        candidates.extend((len > 6).then_some((start + 2, start + 6..start + len)));
        rest = &rest[len..];
    }
    candidates.retain(|(at, covered)| {
        bytes[*at..at + 4] == crc32fast::hash(&bytes[covered.clone()]).to_le_bytes()
    });
    candidates
}
