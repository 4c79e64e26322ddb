//! Blocking requests for the objects below one URL.

use std::{
    collections::BTreeMap,
    io::{self, Read},
    path::PathBuf,
    sync::Arc,
    time::SystemTime,
};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::{MultipartUpload, ObjectStore, ObjectStoreExt, path::Path as Key};

use super::runtime::Runtime;
use crate::{Error, Result};

// S3 takes no part under 5 MiB but the last, and some of its imitators want them all equal.
const PART_BYTES: usize = 8 << 20;

pub(super) struct Bucket {
    pub url: String,
    pub store: Arc<dyn ObjectStore>,
    pub prefix: Key,
    /// Where the objects are, if they are files.
    pub directory: Option<PathBuf>,
    pub runtime: Runtime,
}

/// What a listing says of an object.
#[derive(Clone, Copy)]
pub(super) struct Stat {
    pub len: u64,
    /// By the store's clock.
    pub modified: SystemTime,
}

/// The reason, such as a refused connection or missing CA certificates, is at the end of the chain.
pub(super) fn with_root_cause(error: &object_store::Error) -> String {
    let message = error.to_string();
    let causes = std::iter::successors(std::error::Error::source(error), |error| error.source());
    match causes.last().map(ToString::to_string).filter(|root| !message.contains(root)) {
        Some(root) => format!("{message}: {root}"),
        None => message,
    }
}

impl Bucket {
    pub(super) fn key(&self, name: &str) -> Key {
        name.split('/').fold(self.prefix.clone(), Key::join)
    }

    /// The URL of an object, for messages.
    pub(super) fn url_of(&self, name: &str) -> String {
        format!("{}/{name}", self.url)
    }

    fn failed(&self, action: &'static str, name: &str, error: &object_store::Error) -> Error {
        let cause = with_root_cause(error);
        let advice = match self.directory {
            Some(_) => "check the directory's permissions and free space",
            None => {
                "check the bucket, the network, and AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, \
                 AWS_REGION and AWS_ENDPOINT_URL"
            }
        };
        Error::BackupStore { action, url: self.url_of(name), cause, advice }
    }

    /// The objects right within `folder`, by their names there.
    pub(super) fn list(&self, folder: &str) -> Result<BTreeMap<String, Stat>> {
        let key = self.key(folder);
        let listing = self.runtime.wait(self.store.list_with_delimiter(Some(&key)));
        let objects = listing.map_err(|error| self.failed("list", folder, &error))?.objects;
        let named = objects.into_iter().filter_map(|object| {
            let stat = Stat { len: object.size, modified: object.last_modified.into() };
            Some((object.location.filename()?.to_owned(), stat))
        });
        Ok(named.collect())
    }

    /// The object appears whole or not at all.
    pub(super) fn put(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let put = self.runtime.wait(self.store.put(&self.key(name), bytes.into()));
        put.map(drop).map_err(|error| self.failed("write", name, &error))
    }

    pub(super) fn upload<'a>(&'a self, name: &'a str) -> Upload<'a> {
        Upload { bucket: self, name, part: Vec::new(), multipart: None, len: 0 }
    }

    /// `None` if there is no such object. Errors of the reader wrap an [`Error`].
    pub(super) fn get<'a>(&'a self, name: &'a str) -> Result<Option<impl Read + 'a>> {
        let mut chunks = match self.runtime.wait(self.store.get(&self.key(name))) {
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            found => found.map_err(|error| self.failed("read", name, &error))?.into_stream(),
        };
        let next = move || {
            let chunk = self.runtime.wait(chunks.try_next());
            chunk.map_err(|error| io::Error::other(self.failed("read", name, &error)))
        };
        Ok(Some(Download { next, chunk: io::Cursor::default() }))
    }

    pub(super) fn delete(&self, names: &[String]) -> Result<()> {
        let keys: Vec<_> = names.iter().map(|name| Ok(self.key(name))).collect();
        let deleted =
            async { self.store.delete_stream(stream::iter(keys).boxed()).collect().await };
        let results: Vec<_> = self.runtime.wait(deleted);
        results.into_iter().zip(names).try_for_each(|(result, name)| match result {
            Ok(_) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(self.failed("delete", name, &error)),
        })
    }
}

struct Download<F, B> {
    next: F,
    chunk: io::Cursor<B>,
}

impl<F: FnMut() -> io::Result<Option<B>>, B: AsRef<[u8]>> Read for Download<F, B> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = self.chunk.read(buffer)?;
            if len > 0 || buffer.is_empty() {
                return Ok(len);
            }
            let Some(chunk) = (self.next)()? else { return Ok(0) };
            self.chunk = io::Cursor::new(chunk);
        }
    }
}

/// An object that is sent part by part, and appears when it is finished.
pub(super) struct Upload<'a> {
    bucket: &'a Bucket,
    name: &'a str,
    part: Vec<u8>,
    /// Begun only once there is more than one part.
    multipart: Option<Box<dyn MultipartUpload>>,
    len: u64,
}

impl Upload<'_> {
    pub(super) fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        while !bytes.is_empty() {
            if self.part.len() == PART_BYTES {
                self.send_part(false)?;
                self.part.reserve_exact(PART_BYTES);
            }
            let (now, later) = bytes.split_at(bytes.len().min(PART_BYTES - self.part.len()));
            self.part.extend_from_slice(now);
            bytes = later;
        }
        Ok(())
    }

    fn send_part(&mut self, is_last: bool) -> Result<()> {
        let (bucket, name) = (self.bucket, self.name);
        let sent = bucket.runtime.wait(async {
            let multipart = match &mut self.multipart {
                Some(begun) => begun,
                none => none.insert(bucket.store.put_multipart(&bucket.key(name)).await?),
            };
            multipart.put_part(std::mem::take(&mut self.part).into()).await?;
            if is_last {
                multipart.complete().await?;
                self.multipart = None;
            }
            Ok(())
        });
        sent.map_err(|error| bucket.failed("write", name, &error))
    }

    /// Returns the object's length.
    pub(super) fn finish(mut self) -> Result<u64> {
        match self.multipart {
            Some(_) => self.send_part(true)?,
            None => self.bucket.put(self.name, std::mem::take(&mut self.part))?,
        }
        Ok(self.len)
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        // S3 keeps, and bills, the parts of an upload that is neither finished nor aborted.
        if let Some(mut multipart) = self.multipart.take()
            && let Err(error) = self.bucket.runtime.wait(multipart.abort())
        {
            tracing::warn!(%error, object = self.name, "cannot abort an upload");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transfer::backup::connect::connect;

    #[test]
    fn object_goes_up_in_parts_only_once_it_is_past_one() {
        let dir = tempfile::tempdir().unwrap();
        let bucket = connect(&format!("file://{}", dir.path().display()), &[]).unwrap();
        let mut content = vec![0; 2 * PART_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut content);
        for len in [PART_BYTES, PART_BYTES + 1, 2 * PART_BYTES] {
            let mut upload = bucket.upload("object");
            upload.write(&content[..len]).unwrap();
            assert_eq!(upload.multipart.is_some(), len > PART_BYTES);
            assert_eq!(upload.finish().unwrap(), len as u64);
            assert!(std::fs::read(dir.path().join("object")).unwrap() == content[..len]);
        }
    }
}
