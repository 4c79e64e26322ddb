//! Fetches all that a backup has through one version, as an archive to restore from.

use snapshot_format::{Version, archive::ArchiveRecord, control::Control};

use super::{bucket::Bucket, manifest::Manifest, staging::Staging};
use crate::{
    Error, Options, Result, Stage,
    directory::write_control,
    disk::{self, Appender},
    limits::check_ratio,
    snapshot::{Description, archive},
    task::Stop,
    transfer::new_db::new_record,
    wal::Log,
};

/// Makes `staging.db` that archive. The new database may keep its files.
pub(super) fn fetch(
    bucket: &Bucket,
    manifest: &Manifest,
    version: Version,
    staging: &Staging,
    options: &Options,
) -> Result<()> {
    let (db, base) = (&staging.db, manifest.base_of(version));
    let mut wanted = staging.files(manifest, |(snapshot, _)| snapshot <= base);
    wanted.iter_mut().for_each(|file| file.will_stay = true);
    staging.prepare()?;
    let tail = staging.fetch_tail(bucket, manifest, version, options)?;
    staging.keep_only(wanted.iter().chain(&tail))?;
    if !staging.fetch(bucket, &wanted, options)? {
        staging.rewrite()?;
    }
    staging.link(&wanted)?;
    write_control(db, &Control { rules: manifest.rules, ..Control::default() })?;
    let lost = manifest.lost_blocks();
    let starts_anew = |it: &Version| lost.iter().any(|(first, last)| (first..=last).contains(&it));
    let starts =
        manifest.snapshots.iter().enumerate().filter(|(age, it)| *age == 0 || starts_anew(it));
    let record = new_record(starts.map(|(_, &version)| version).collect(), None, options);
    archive::write_record(db, &ArchiveRecord { lost, ..record })?;
    let log = Log::new(db, Description::read_in(db, base)?.initial_version);
    fetch_log(bucket, manifest, version, staging, &log, options)
}

/// Each range is packed as it arrives, since the whole log may be several times the size of the
/// archive. So the log is not kept for a later restore.
fn fetch_log(
    bucket: &Bucket,
    manifest: &Manifest,
    version: Version,
    staging: &Staging,
    log: &Log,
    options: &Options,
) -> Result<()> {
    disk::create_dir(&log.dir)?;
    let ranges = manifest.log.iter().filter(|range| range.first <= version);
    let total = ranges.clone().map(|range| range.blob.len).sum();
    let (base, mut inflated, mut compressed) = (manifest.base_of(version), 0, 0);
    let mut reached = None;
    for range in ranges {
        if range.first < log.first_version {
            return Err(Error::corrupt(log.db(), "its log starts before the chain does"));
        }
        if reached.replace(range.last).is_some_and(|last| log.after(last) < range.first.into()) {
            log.pack_all()?;
        }
        let segment = Appender::create(&log.segment_for(range.first.into()).path)?;
        staging.read(bucket, range, |bytes, stored| {
            (inflated, compressed) = (inflated + bytes.len() as u64, compressed + stored);
            options.observer.report(Stage::Downloading, inflated, total);
            check_ratio(inflated, compressed, options.max_decompression_ratio)?;
            segment.append(bytes)
        })?;
        log.pack_one_through(base, &Stop::NEVER)?;
    }
    Ok(())
}
