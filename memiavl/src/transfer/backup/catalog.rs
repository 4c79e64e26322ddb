//! The manifests at a URL.

use std::{collections::HashMap, io::Read};

use serde::Serialize;
use snapshot_format::{Hash, Version, envelope::MAX_LEN};

use super::{
    TRANSFERS,
    bucket::{Bucket, Stat},
    download::Download,
    manifest::Manifest,
};
use crate::{Error, Result, error::InFile, task::try_map_on};

pub(super) const MANIFESTS: &str = "manifests";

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

/// The tag keeps two backups that end at once from taking one name.
pub(super) fn id(number: u32, tag: u32) -> String {
    format!("{number}-{tag:08x}")
}

pub(super) fn manifest_name(id: &str) -> String {
    format!("{MANIFESTS}/{id}")
}

/// Oldest first.
pub(super) fn manifests(bucket: &Bucket) -> Result<Vec<Listed>> {
    let listed = bucket.list(MANIFESTS)?.into_iter().filter_map(|(name, stat)| {
        let (number, tag) = name.split_once('-')?;
        let (number, tag) = (number.parse().ok()?, u32::from_str_radix(tag, 16).ok()?);
        (id(number, tag) == name).then_some(Listed { number, id: name, stat })
    });
    let mut listed: Vec<_> = listed.collect();
    listed.sort_by_key(|manifest| manifest.number);
    Ok(listed)
}

/// The outer error is the store's, the inner one the manifest's.
pub(super) fn manifest(bucket: &Bucket, id: &str) -> Result<Result<Manifest>> {
    let (name, mut bytes) = (manifest_name(id), Vec::new());
    let url = bucket.url_of(&name);
    let Some(download) = Download::open(bucket, &name)? else {
        return Ok(Err(no_such_backup(bucket, id)));
    };
    download
        .take(MAX_LEN as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| error.downcast().unwrap_or_else(|error| Error::corrupt(&url, error)))?;
    Ok(Manifest::parse(&bytes).in_file(url.as_ref()))
}

pub(super) fn no_backup(bucket: &Bucket, wanted: String) -> Error {
    Error::NoBackup { url: bucket.url.clone(), wanted }
}

pub(super) fn no_such_backup(bucket: &Bucket, id: &str) -> Error {
    no_backup(bucket, format!("backup {id:?}"))
}

/// The backups, oldest first.
pub(super) fn list(bucket: &Bucket) -> Result<Vec<BackupInfo>> {
    try_map_on(TRANSFERS, &manifests(bucket)?, |Listed { id, .. }| {
        Ok(match manifest(bucket, id)? {
            Ok(manifest) => BackupInfo::of(id, &manifest),
            Err(error) => BackupInfo {
                id: id.clone(),
                problem: Some(error.to_string()),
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
