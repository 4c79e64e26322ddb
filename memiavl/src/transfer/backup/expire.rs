//! Removes backups, and then the objects that no other needs.

use std::{collections::HashMap, fs, time::Duration};

use serde::Serialize;

use super::{
    BackupStore,
    catalog::{MANIFESTS, manifest_name},
    create::now,
    lease::{Lease, Purpose},
    object::{self, FILES, LOG},
};
use crate::{
    Error, Result, disk,
    error::{IoContext, optional},
};

// As many as S3 deletes in one request.
const BATCH: usize = 1000;

/// Which backups to remove. The first two rules count the backups of each source directory
/// separately, and never remove its last backup.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// All but this many of the most recent.
    KeepLast(usize),
    /// All but those made within this time.
    KeepWithin(Duration),
    /// Those of these ids, even if their manifests cannot be read.
    Backups(Vec<String>),
}

/// What an expiry has removed, or would.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ExpireReport {
    /// The ids of the removed backups, oldest first.
    pub expired: Vec<String>,
    /// The ids of those that stay.
    pub kept: Vec<String>,
    /// The objects that no kept backup needs, with those that unfinished backups have left.
    pub dropped_objects: u64,
    /// The size of those objects and of the manifests.
    pub dropped_bytes: u64,
}

impl BackupStore {
    /// Removes backups. Fails with [`Error::BackupBusy`], and removes nothing, while a backup runs.
    pub fn expire(&self, expiry: &Expiry) -> Result<ExpireReport> {
        if self.bucket.directory.as_ref().is_some_and(|directory| !directory.is_dir()) {
            return Err(self.bucket.no_backup("backup".into()));
        }
        let lease = Lease::take(&self.bucket, Purpose::Expiry)?;
        let (report, objects) = self.plan(expiry)?;
        let manifests: Vec<_> = report.expired.iter().map(|id| manifest_name(id)).collect();
        let delete = |names: &[String]| {
            names.chunks(BATCH).try_for_each(|batch| {
                lease.check()?;
                self.bucket.delete(batch)
            })
        };
        // In this order, an interruption leaves no manifest without its objects.
        delete(&manifests)?;
        if let Some(directory) = self.bucket.directory.as_ref().filter(|_| !manifests.is_empty()) {
            disk::sync_dir(&directory.join(MANIFESTS))?;
        }
        delete(&objects)?;
        delete(&lease.stale)?;
        lease.check()?;
        self.remove_partial_files()?;
        Ok(report)
    }

    /// What [`expire`](Self::expire) would remove. Writes nothing.
    pub fn expire_preview(&self, expiry: &Expiry) -> Result<ExpireReport> {
        Ok(self.plan(expiry)?.0)
    }

    /// Also returns the names of the objects that go.
    fn plan(&self, expiry: &Expiry) -> Result<(ExpireReport, Vec<String>)> {
        let manifests = self.bucket.manifests()?;
        let named = match expiry {
            Expiry::KeepLast(0) => {
                let advice = "keep at least one backup; to remove the last one, name it";
                return Err(Error::invalid_options(advice));
            }
            Expiry::Backups(ids) => &ids[..],
            _ => &[],
        };
        if let Some(unknown) = named.iter().find(|id| manifests.iter().all(|it| it.id != **id)) {
            return Err(self.bucket.no_such_backup(unknown));
        }

        let (mut report, mut unneeded) = (ExpireReport::default(), self.bucket.objects()?);
        let mut seen = HashMap::<String, usize>::new();
        for listed in manifests.into_iter().rev() {
            let mut goes = named.contains(&listed.id);
            if !goes {
                // Without its manifest, nothing tells which objects a backup needs.
                let manifest = self.bucket.manifest(&listed.id)?.map_err(|error| match error {
                    Error::Corrupt { path, detail } => Error::corrupt(
                        path,
                        format!("{detail}; expire it first, with --backup {}", listed.id),
                    ),
                    other => other,
                })?;
                let newer = seen.entry(manifest.source.clone()).or_default();
                goes = match expiry {
                    Expiry::KeepLast(count) => *newer >= *count,
                    Expiry::KeepWithin(age) => {
                        *newer > 0 && now().saturating_sub(manifest.created) >= age.as_secs()
                    }
                    Expiry::Backups(_) => false,
                };
                *newer += 1;
                if !goes {
                    for (name, _) in manifest.objects() {
                        unneeded.remove(&name);
                    }
                }
            }
            report.dropped_bytes += if goes { listed.stat.len } else { 0 };
            if goes { &mut report.expired } else { &mut report.kept }.push(listed.id);
        }
        report.expired.reverse();
        report.kept.reverse();
        report.dropped_objects = unneeded.len() as u64;
        report.dropped_bytes += unneeded.values().map(|stat| stat.len).sum::<u64>();
        Ok((report, unneeded.into_keys().collect()))
    }

    /// In a directory an object is written as `name#N`, which no listing shows and a kill leaves.
    fn remove_partial_files(&self) -> Result<()> {
        let Some(directory) = &self.bucket.directory else { return Ok(()) };
        for folder in [FILES, LOG] {
            for name in disk::list(&directory.join(folder))? {
                let name = format!("{folder}/{name}");
                if name.split_once('#').is_some_and(|(stem, _)| object::is_ours(stem)) {
                    let path = directory.join(name);
                    optional(fs::remove_file(&path).context("remove", &path))?;
                }
            }
        }
        Ok(())
    }
}
