//! The app hash that the log has for one version.

use std::io::{self, Read};

use snapshot_format::{
    Hash, Version,
    log::Dialect,
    seal::{SEAL_LEN, Seal},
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
    if log.dialect == Dialect::Sei {
        return Ok(None);
    }
    let version = u64::from(version);
    let Some(segment) =
        log.segments_from(version)?.into_iter().rfind(|segment| segment.first <= version)
    else {
        return Ok(None);
    };
    let peek = || -> io::Result<Option<Seal>> {
        let mut file = SegmentStream::open(&segment.path, 0).map_err(io::Error::other)?;
        for here in segment.first.. {
            let Some(len) = take_uvarint(&mut read_length_prefix(&mut file)?.as_slice()) else {
                break;
            };
            if here == version {
                let mut head = Vec::new();
                file.take(SEAL_LEN as u64).read_to_end(&mut head)?;
                return Ok(Seal::peek(&head, version, len));
            }
            if file.skip(len).is_err() {
                break;
            }
        }
        Ok(None)
    };
    Ok(none_if_damaged(read_error(peek(), &segment.path))?.flatten())
}
