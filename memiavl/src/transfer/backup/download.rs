//! Reads one object. After a broken connection it goes on from the byte where that ended.

use std::{
    io::{self, Read},
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use object_store::{GetOptions, GetRange, GetResult, ObjectMeta, ObjectStoreExt};

use super::bucket::{Bucket, Role};
use crate::{Error, Result};

/// A server that trickles bytes must not hold a download for ever. It may fall behind this rate only
/// by a grace, which for S3 covers the longest outage.
const MIN_BYTES_PER_SECOND: u64 = 4 << 10;
const WEB_GRACE: Duration = Duration::from_secs(20);
const S3_GRACE: Duration = Duration::from_secs(900);

type Chunks = BoxStream<'static, object_store::Result<Vec<u8>>>;

/// Its errors wrap an [`Error`](crate::Error).
pub(super) struct Download<'a> {
    bucket: &'a Bucket,
    name: &'a str,
    object: ObjectMeta,
    /// `None` once the connection has broken.
    chunks: Option<Chunks>,
    received: u64,
    waited: Duration,
    chunk: io::Cursor<Vec<u8>>,
}

fn chunks_of(answer: GetResult) -> Chunks {
    answer.into_stream().map_ok(Vec::from).boxed()
}

/// All of a small object, or its first `max` bytes and one more. `None` if there is no such object.
pub(super) fn read_small(bucket: &Bucket, name: &str, max: usize) -> Result<Option<Vec<u8>>> {
    let Some(download) = Download::open(bucket, name)? else { return Ok(None) };
    let mut bytes = Vec::new();
    download.take(max as u64 + 1).read_to_end(&mut bytes).map_err(|error| {
        error.downcast().unwrap_or_else(|error| Error::corrupt(bucket.url_of(name), error))
    })?;
    Ok(Some(bytes))
}

fn is_too_slow(received: u64, waited: Duration, is_web: bool) -> bool {
    let grace = if is_web { WEB_GRACE } else { S3_GRACE };
    waited.saturating_sub(grace) > Duration::from_secs(received / MIN_BYTES_PER_SECOND)
}

impl<'a> Download<'a> {
    /// `None` if there is no such object.
    pub(super) fn open(bucket: &'a Bucket, name: &'a str) -> Result<Option<Self>> {
        let get = async || match bucket.store().get(&bucket.key(name)).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            found => found.map(Some),
        };
        Ok(bucket.send("read", name, Role::Transfer, get)?.map(|answer| Self {
            bucket,
            name,
            object: answer.meta.clone(),
            chunks: Some(chunks_of(answer)),
            received: 0,
            waited: Duration::ZERO,
            chunk: io::Cursor::default(),
        }))
    }

    /// Each chunk has all the attempts anew, so a transfer that keeps its pace is never given up.
    fn next_chunk(&mut self) -> Result<Option<Vec<u8>>> {
        let (bucket, name, started) = (self.bucket, self.name, Instant::now());
        if self.received < self.object.size
            && is_too_slow(self.received, self.waited, bucket.is_web())
        {
            return Err(Error::BackupStore {
                action: "read",
                url: bucket.url_of(name),
                cause: format!("it comes slower than {MIN_BYTES_PER_SECOND} bytes a second"),
                advice: "check the network, or try another mirror",
            });
        }
        let chunk = bucket.send("read", name, Role::Transfer, async || {
            let mut chunks = match self.chunks.take() {
                Some(chunks) => chunks,
                None if self.received >= self.object.size => return Ok(None),
                None => self.ask_for_the_rest().await?,
            };
            let chunk = chunks.try_next().await?;
            let len = chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
            self.received += len;
            bucket.received.fetch_add(len, Ordering::Relaxed);
            self.chunks = chunk.is_some().then_some(chunks);
            Ok(chunk)
        });
        self.waited += started.elapsed();
        chunk
    }

    async fn ask_for_the_rest(&self) -> object_store::Result<Chunks> {
        let range =
            (self.received > 0).then_some(GetRange::Bounded(self.received..self.object.size));
        let options = GetOptions { range, ..GetOptions::default() };
        let answer = self.bucket.store().get_opts(&self.object.location, options).await?;
        // The halves of two objects would pass for a damaged one.
        if (&answer.meta.e_tag, answer.meta.size) != (&self.object.e_tag, self.object.size) {
            let source = "the object was replaced while it was read".into();
            return Err(object_store::Error::Generic { store: "S3", source });
        }
        Ok(chunks_of(answer))
    }
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = self.chunk.read(buffer)?;
            if len > 0 || buffer.is_empty() {
                return Ok(len);
            }
            let Some(chunk) = self.next_chunk().map_err(io::Error::other)? else { return Ok(0) };
            self.chunk = io::Cursor::new(chunk);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn download_may_fall_behind_the_slowest_rate_by_its_grace_and_no_more() {
        for (is_web, grace) in [(true, 20), (false, 900)] {
            let limit = Duration::from_secs(grace + 3);
            assert!(!is_too_slow(3 * 4096, limit, is_web));
            assert!(is_too_slow(3 * 4096 - 1, limit, is_web));
            assert!(is_too_slow(3 * 4096, limit + Duration::from_millis(1), is_web));
        }
    }
}
