//! Reads one object. After a broken connection it goes on from the byte where that ended.

use std::io::{self, Read};

use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use object_store::{GetOptions, GetRange, GetResult, ObjectMeta, ObjectStoreExt};

use super::bucket::{Bucket, Role};
use crate::Result;

type Chunks = BoxStream<'static, object_store::Result<Vec<u8>>>;

/// Its errors wrap an [`Error`](crate::Error).
pub(super) struct Download<'a> {
    bucket: &'a Bucket,
    name: &'a str,
    object: ObjectMeta,
    /// `None` once the connection has broken.
    chunks: Option<Chunks>,
    received: u64,
    chunk: io::Cursor<Vec<u8>>,
}

fn chunks_of(answer: GetResult) -> Chunks {
    answer.into_stream().map_ok(Vec::from).boxed()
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
            chunk: io::Cursor::default(),
        }))
    }

    /// Each chunk has all the attempts anew, so a transfer that advances is never given up.
    fn next_chunk(&mut self) -> Result<Option<Vec<u8>>> {
        let (bucket, name) = (self.bucket, self.name);
        bucket.send("read", name, Role::Transfer, async || {
            let mut chunks = match self.chunks.take() {
                Some(chunks) => chunks,
                None if self.received >= self.object.size => return Ok(None),
                None => self.ask_for_the_rest().await?,
            };
            let chunk = chunks.try_next().await?;
            self.received += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
            self.chunks = chunk.is_some().then_some(chunks);
            Ok(chunk)
        })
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
