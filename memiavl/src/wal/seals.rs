//! The app hash and the time that the log has for one version.

use std::{
    io::{self, Read},
    time::SystemTime,
};

use snapshot_format::{
    Hash, Version,
    log::Dialect,
    seal::{Seal, TIMED_HEAD_LEN},
    wire::take_uvarint,
};

use super::{
    Log, LogReader,
    reader::read_length_prefix,
    stream::{SegmentStream, read_error},
};
use crate::{Result, error::none_if_damaged};

/// The app hash that the entry of `version` is sealed with.
pub(crate) fn sealed_app_hash(log: &Log, version: Version) -> Result<Option<Hash>> {
    let Some(before) = version.checked_sub(1) else { return Ok(None) };
    let seal = LogReader::after(log, before).and_then(|mut reader| {
        let entry = reader.next()?.filter(|entry| entry.version == version);
        Ok(entry.and_then(|entry| entry.seal))
    });
    Ok(none_if_damaged(seal)?.flatten().map(|seal| seal.app_hash))
}

/// Its seal, without a check of the entry, which may be a genesis block of gigabytes. It reads
/// only the lengths of the entries before it.
pub(crate) fn peek_seal(log: &Log, version: Version) -> Result<Option<Seal>> {
    Ok(peek_head(log, version)?.map(|(seal, _)| seal))
}

/// Its time, in the same way, if it is sealed with this app hash. Damage gives none.
pub(crate) fn peek_time(log: &Log, version: Version, app_hash: Hash) -> Result<Option<SystemTime>> {
    let head = peek_head(log, version)?.filter(|(seal, _)| seal.app_hash == app_hash);
    Ok(head.and_then(|(_, head)| Seal::time_in(&head).ok()?))
}

fn peek_head(log: &Log, version: Version) -> Result<Option<(Seal, Vec<u8>)>> {
    if log.dialect == Dialect::Sei {
        return Ok(None);
    }
    let version = u64::from(version);
    let Some(segment) =
        log.segments_from(version)?.into_iter().rfind(|segment| segment.first <= version)
    else {
        return Ok(None);
    };
    let peek = || -> io::Result<Option<_>> {
        let mut file = SegmentStream::open(&segment.path, 0).map_err(io::Error::other)?;
        for here in segment.first.. {
            let Some(len) = take_uvarint(&mut read_length_prefix(&mut file)?.as_slice()) else {
                break;
            };
            if here == version {
                let mut head = Vec::new();
                file.take(len.min(TIMED_HEAD_LEN as u64)).read_to_end(&mut head)?;
                return Ok(Seal::peek(&head, version, len).map(|seal| (seal, head)));
            }
            if file.skip(len).is_err() {
                break;
            }
        }
        Ok(None)
    };
    Ok(none_if_damaged(read_error(peek(), &segment.path))?.flatten())
}
