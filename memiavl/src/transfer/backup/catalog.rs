//! The manifests at a URL.

use std::{collections::HashMap, time::Duration};

use serde::{Deserialize, Serialize};
use snapshot_format::{
    Hash, Version,
    envelope::{Envelope, MAX_LEN},
};

use super::{
    TRANSFERS,
    bucket::{Bucket, Role, Stat},
    download::read_small,
    head::{HEAD, Head},
    id::number_of,
    manifest::Manifest,
};
use crate::{
    Error, Result,
    error::{InFile, none_if_damaged},
    task::try_map_on,
};

pub(super) const MANIFESTS: &str = "manifests";
pub(super) const CATALOG: &str = "catalog";
/// The catalog names only the newest manifests, so that no mirror can have a reader fetch millions.
const MAX_CATALOGED: usize = 1000;
const MAX_CATALOG_BYTES: usize = 32 * MAX_CATALOGED;
/// Together twice as long as a cache may keep the catalog.
const MAX_REREADS: usize = 4;
const REREAD_AFTER: Duration = Duration::from_millis(500);

/// The ids of the manifests, oldest first, for readers that cannot list.
#[derive(Serialize, Deserialize)]
struct Catalog(Vec<String>);

impl Envelope for Catalog {
    const MAGIC: [u8; 4] = *b"MCAT";
}

/// One backup.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BackupInfo {
    /// Its name at this URL.
    pub id: String,
    /// When it was made, in seconds since 1970.
    pub created: u64,
    /// The directory of the database that it copies.
    pub source: String,
    /// The rollback count of that database.
    pub branch: u64,
    /// The oldest version that it restores.
    pub earliest_version: Version,
    /// The latest version that it restores.
    pub version: Version,
    /// The app hash of that version. Go's log entries have none.
    pub app_hash: Option<Hash>,
    /// The first and last of each range of versions between those that the archive had lost.
    pub lost_versions: Vec<(Version, Version)>,
    /// The size of its objects, of which it may share any with other backups.
    pub stored_bytes: u64,
    /// Why its manifest cannot be read. If so, only `id` means anything.
    pub problem: Option<String>,
}

/// A manifest as it is listed.
pub(super) struct Listed {
    /// One more than the highest before it, so that the order rests on no clock.
    pub number: u32,
    pub id: String,
    pub stat: Stat,
}

pub(super) fn manifest_name(id: &str) -> String {
    format!("{MANIFESTS}/{id}")
}

/// Oldest first. It needs a listing.
pub(super) fn manifests(bucket: &Bucket) -> Result<Vec<Listed>> {
    let listed = bucket.list(MANIFESTS)?.into_iter();
    let listed = listed.filter_map(|(id, stat)| Some(Listed { number: number_of(&id)?, id, stat }));
    let mut listed: Vec<_> = listed.collect();
    listed.sort_by_key(|manifest| manifest.number);
    Ok(listed)
}

/// Those of the manifests, oldest first, from any kind of store.
pub(super) fn ids(bucket: &Bucket, head: Option<&Head>) -> Result<Vec<String>> {
    if !bucket.is_web() {
        return Ok(manifests(bucket)?.into_iter().map(|listed| listed.id).collect());
    }
    let head = head.ok_or_else(|| no_head(bucket))?;
    let mut ids = read_through(bucket, number_of(&head.manifest).unwrap_or(0).saturating_sub(1))?;
    // A cache may keep either of the two objects.
    ids.retain(|id| number_of(id).is_some_and(|number| Some(number) < number_of(&head.manifest)));
    ids.sort_by_key(|id| number_of(id));
    ids.dedup();
    ids.push(head.manifest.clone());
    Ok(ids)
}

/// A catalog that a cache has kept may lack the backups before the head's, and a pull would then
/// take a snapshot for want of their blocks.
fn read_through(bucket: &Bucket, number: u32) -> Result<Vec<String>> {
    let mut ids = read(bucket)?;
    for _ in 0..MAX_REREADS {
        if ids.iter().filter_map(|id| number_of(id)).max().unwrap_or(0) >= number {
            break;
        }
        bucket.sleep(REREAD_AFTER);
        ids = read(bucket)?;
    }
    Ok(ids)
}

/// Whether the catalog is sound, and names this backup as the newest.
pub(super) fn ends_with(bucket: &Bucket, id: &str) -> Result<bool> {
    Ok(none_if_damaged(read(bucket))?.unwrap_or_default().last().is_some_and(|last| last == id))
}

fn read(bucket: &Bucket) -> Result<Vec<String>> {
    let Some(bytes) = read_small(bucket, CATALOG, MAX_CATALOG_BYTES)? else {
        return Ok(Vec::new());
    };
    Ok(Catalog::decode(&bytes).in_file(bucket.url_of(CATALOG).as_ref())?.0)
}

fn no_head(bucket: &Bucket) -> Error {
    Error::BackupStore {
        action: "read",
        url: bucket.url_of(HEAD),
        cause: "there is no such object".into(),
        advice: "check the URL; if an earlier release made the backups, run `memiavl backup` once more",
    }
}

/// Returns its length.
pub(super) fn write(bucket: &Bucket, ids: &[String], role: Role<'_>) -> Result<u64> {
    let newest = ids[ids.len().saturating_sub(MAX_CATALOGED)..].to_vec();
    bucket.replace(CATALOG, Catalog(newest).encode().in_file(CATALOG.as_ref())?, role)
}

/// The outer error is the store's, the inner one the manifest's.
pub(super) fn manifest(bucket: &Bucket, id: &str) -> Result<Result<Manifest>> {
    let name = manifest_name(id);
    Ok(match read_small(bucket, &name, MAX_LEN)? {
        Some(bytes) => Manifest::parse(&bytes).in_file(bucket.url_of(&name).as_ref()),
        None => Err(no_such_backup(bucket, id)),
    })
}

/// The same, with the blocks that the head adds to it.
pub(super) fn extended(bucket: &Bucket, id: &str, head: Option<&Head>) -> Result<Result<Manifest>> {
    Ok(manifest(bucket, id)?.and_then(|manifest| match head.filter(|head| head.manifest == id) {
        Some(head) => head.extend(manifest, bucket),
        None => Ok(manifest),
    }))
}

pub(super) fn no_backup(bucket: &Bucket, wanted: String) -> Error {
    Error::NoBackup { url: bucket.url.clone(), wanted }
}

pub(super) fn no_such_backup(bucket: &Bucket, id: &str) -> Error {
    no_backup(bucket, format!("backup {id:?}"))
}

/// The backups, oldest first.
pub(super) fn list(bucket: &Bucket) -> Result<Vec<BackupInfo>> {
    let listed = (!bucket.is_web()).then(|| ids(bucket, None)).transpose()?;
    let head = match Head::read(bucket) {
        Err(Error::Corrupt { .. }) if listed.is_some() => None,
        read => read?,
    };
    let ids = listed.map_or_else(|| ids(bucket, head.as_ref()), Ok)?;
    describe(bucket, &ids, head.as_ref())
}

pub(super) fn describe(
    bucket: &Bucket,
    ids: &[String],
    head: Option<&Head>,
) -> Result<Vec<BackupInfo>> {
    try_map_on(TRANSFERS, ids, |id| {
        Ok(match extended(bucket, id, head)? {
            Ok(manifest) => BackupInfo::of(id, &manifest),
            Err(error) => BackupInfo {
                id: id.clone(),
                problem: Some(match error {
                    Error::NoBackup { .. } => "its manifest is missing".into(),
                    error => error.to_string(),
                }),
                ..BackupInfo::default()
            },
        })
    })
}

impl BackupInfo {
    pub(super) fn has(&self, version: Version) -> bool {
        (self.earliest_version..=self.version).contains(&version)
            && !self.lost_versions.iter().any(|&(first, last)| (first..=last).contains(&version))
    }

    pub(super) fn of(id: &str, manifest: &Manifest) -> Self {
        let objects: HashMap<_, _> = manifest.objects().collect();
        Self {
            id: id.to_owned(),
            created: manifest.created,
            source: manifest.source.clone(),
            branch: manifest.branch,
            earliest_version: *manifest.versions().start(),
            version: manifest.version,
            app_hash: manifest.app_hash,
            lost_versions: manifest.lost_versions(),
            stored_bytes: objects.values().map(|blob| blob.stored_len).fold(0, u64::saturating_add),
            problem: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transfer::backup::{connect::connect, id::id};

    #[test]
    fn catalog_names_the_newest_manifests_and_stays_within_what_is_read() {
        let dir = tempfile::tempdir().unwrap();
        let bucket = connect(&format!("file://{}", dir.path().display()), &[]).unwrap();
        let ids = Vec::from_iter((u32::MAX - 1000..=u32::MAX).map(|number| id(number, 7)));
        write(&bucket, &ids, Role::Transfer).unwrap();
        assert_eq!(read(&bucket).unwrap(), ids[1..]);
    }
}
