//! Writes one object, part by part. A part that fails is the only one to be sent again.

use object_store::{
    MultipartId, MultipartUpload, ObjectStoreExt, PutPayload,
    aws::AmazonS3,
    multipart::{MultipartStore, PartId},
    path::Path as Key,
};

use super::{
    bucket::{Backend, Bucket, Role},
    retry::may_pass,
};
use crate::Result;

// S3 takes no part under 5 MiB but the last, and some of its imitators want them all equal.
const PART_BYTES: usize = 8 << 20;

/// An object that appears when it is finished.
pub(super) struct Upload<'a> {
    bucket: &'a Bucket,
    name: &'a str,
    part: Vec<u8>,
    /// Begun only once there is more than one part.
    multipart: Option<Multipart<'a>>,
    len: u64,
}

enum Multipart<'a> {
    File(Box<dyn MultipartUpload>),
    /// Numbered here, because `MultipartUpload` would give each attempt a new number.
    S3 {
        client: &'a AmazonS3,
        key: Key,
        id: MultipartId,
        parts: Vec<PartId>,
    },
}

impl<'a> Multipart<'a> {
    async fn begin(bucket: &'a Bucket, key: Key) -> object_store::Result<Self> {
        Ok(match &bucket.backend {
            Backend::S3(client, _) => {
                let id = client.create_multipart(&key).await?;
                Self::S3 { client, key, id, parts: Vec::new() }
            }
            _ => Self::File(bucket.store().put_multipart(&key).await?),
        })
    }

    async fn add(&mut self, part: PutPayload) -> object_store::Result<()> {
        match self {
            Self::File(file) => file.put_part(part).await,
            Self::S3 { client, key, id, parts } => {
                client.put_part(key, id, parts.len(), part).await.map(|part| parts.push(part))
            }
        }
    }

    async fn complete(&mut self) -> object_store::Result<()> {
        match self {
            Self::File(file) => file.complete().await.map(drop),
            Self::S3 { client, key, id, parts } => {
                client.complete_multipart(key, id, parts.clone()).await.map(drop)
            }
        }
    }

    async fn abort(&mut self) -> object_store::Result<()> {
        match self {
            Self::File(file) => file.abort().await,
            Self::S3 { client, key, id, .. } => client.abort_multipart(key, id).await,
        }
    }
}

impl<'a> Upload<'a> {
    pub(super) fn new(bucket: &'a Bucket, name: &'a str) -> Self {
        Self { bucket, name, part: Vec::new(), multipart: None, len: 0 }
    }

    pub(super) fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        while !bytes.is_empty() {
            if self.part.len() == PART_BYTES {
                self.send_part()?;
                self.part.reserve_exact(PART_BYTES);
            }
            let (now, later) = bytes.split_at(bytes.len().min(PART_BYTES - self.part.len()));
            self.part.extend_from_slice(now);
            bytes = later;
        }
        Ok(())
    }

    fn send_part(&mut self) -> Result<&mut Multipart<'a>> {
        let (bucket, name) = (self.bucket, self.name);
        let multipart = match &mut self.multipart {
            Some(begun) => begun,
            none => {
                let begin = async || Multipart::begin(bucket, bucket.key(name)).await;
                none.insert(bucket.send("write", name, Role::Transfer, begin)?)
            }
        };
        let part = PutPayload::from(std::mem::take(&mut self.part));
        bucket.send("write", name, Role::Transfer, async || multipart.add(part.clone()).await)?;
        Ok(multipart)
    }

    /// Returns the object's length. `has_arrived` is asked if S3 leaves it in doubt.
    pub(super) fn finish(mut self, has_arrived: impl FnOnce() -> bool) -> Result<u64> {
        let (bucket, name, len) = (self.bucket, self.name, self.len);
        if self.multipart.is_none() {
            return bucket.put(name, std::mem::take(&mut self.part), Role::Transfer).map(|()| len);
        }
        let (multipart, mut attempts, mut is_refused) = (self.send_part()?, 0, false);
        let completed = bucket.send("write", name, Role::Transfer, async || {
            attempts += 1;
            multipart.complete().await.inspect_err(|error| is_refused = !may_pass(error))
        });
        // If only the answer to an attempt was lost, the server no longer knows the upload.
        if !(is_refused && attempts > 1 && has_arrived()) {
            completed?;
        }
        self.multipart = None;
        Ok(len)
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        // S3 keeps, and bills, the parts of an upload that is neither finished nor aborted.
        let Some(mut multipart) = self.multipart.take() else { return };
        let abort = async || multipart.abort().await;
        if let Err(error) = self.bucket.send("delete", self.name, Role::Cleanup, abort) {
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
            let mut upload = Upload::new(&bucket, "object");
            upload.write(&content[..len]).unwrap();
            assert_eq!(upload.multipart.is_some(), len > PART_BYTES);
            assert_eq!(upload.finish(|| false).unwrap(), len as u64);
            assert!(std::fs::read(dir.path().join("object")).unwrap() == content[..len]);
        }
    }
}
