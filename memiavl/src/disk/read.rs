use std::{
    fs::{self, File},
    io::Read,
    path::Path,
};

use snapshot_format::envelope::{Envelope, MAX_LEN};

use crate::{
    Error, Result,
    error::{InFile, IoContext, optional},
};

/// Reads a metadata file, refusing one that is too large to be one.
pub(crate) fn read_small(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = File::open(path).context("open", path)?;
    file.take(MAX_LEN as u64 + 1).read_to_end(&mut bytes).context("read", path)?;
    if bytes.len() > MAX_LEN {
        return Err(Error::corrupt(path, format!("it is larger than {MAX_LEN} bytes")));
    }
    Ok(bytes)
}

pub(crate) fn read_record<T: Envelope>(path: &Path) -> Result<T> {
    T::decode(&read_small(path)?).in_file(path)
}

/// A hint. A `len` of 0 reaches to the end of the file.
pub(crate) fn drop_from_cache(file: &File, offset: u64, len: u64) {
    #[cfg(all(target_os = "linux", not(miri)))]
    let _ = rustix::fs::fadvise(file, offset, len.try_into().ok(), rustix::fs::Advice::DontNeed);
    let _ = (file, offset, len);
}

/// Unlike `Path::exists`, does not take a refusal for absence.
pub(crate) fn exists(path: &Path) -> Result<bool> {
    fs::exists(path).context("inspect", path)
}

/// The sorted names in a directory, without what file managers and file systems leave there.
/// A missing directory is empty.
pub(crate) fn list(dir: &Path) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in optional(fs::read_dir(dir).context("list", dir))?.into_iter().flatten() {
        let name = entry.context("list", dir)?.file_name().to_string_lossy().into_owned();
        if !(name.starts_with("._") || [".DS_Store", "lost+found"].contains(&name.as_str())) {
            names.push(name);
        }
    }
    names.sort();
    Ok(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn longest_metadata_file_is_read_and_a_longer_one_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(MAX_LEN as u64).unwrap();
        assert_eq!(read_small(file.path()).unwrap().len(), MAX_LEN);
        file.as_file().set_len(MAX_LEN as u64 + 1).unwrap();
        let error = read_small(file.path()).err().unwrap();
        assert!(error.to_string().contains("larger than 67108864 bytes"), "{error}");
    }
}
