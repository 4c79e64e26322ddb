//! Compression is told by content, and no cut or stray byte passes for the end.

use std::io::{self, Read, Write};

use lz4_flex::frame::{BlockSize, FrameEncoder, FrameInfo};
use memiavl::{Decompressor, state_sync::Source};

use crate::{assert_err, streams::*, support::history::History};

pub fn lz4(plain: &[u8]) -> Vec<u8> {
    let frame = FrameInfo::new().block_size(BlockSize::Max64KB).content_checksum(true);
    let mut encoder = FrameEncoder::with_frame_info(frame, Vec::new());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

pub fn zstd(plain: &[u8]) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.include_checksum(true).unwrap();
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

type Compress = fn(&[u8]) -> Vec<u8>;
pub const METHODS: [Compress; 3] = [gzip, lz4, zstd];
const NOTE: &[u8] = b"\x50\x2a\x4d\x18\x04\0\0\0note";

/// Gives one byte at a time, as a slow pipe may.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(1).read(buffer)
    }
}

fn read(stream: &[u8]) -> io::Result<String> {
    let whole = io::read_to_string(Decompressor::new(stream));
    let trickled = io::read_to_string(Decompressor::new(Trickle(stream)));
    assert_eq!(whole.as_ref().ok(), trickled.as_ref().ok());
    whole
}

#[test]
fn pieces_notes_and_final_zeros_are_read_through() {
    for compress in METHODS {
        let pieces = [NOTE, &compress(b"one "), &compress(b""), NOTE, &compress(b"two"), &[0; 700]];
        assert_eq!(read(&pieces.concat()).unwrap(), "one two");
    }
    let block = lz4_flex::block::compress(b"old");
    let old_lz4 = [b"\x02\x21\x4c\x18", &(block.len() as u32).to_le_bytes()[..], &block].concat();
    assert_eq!(read(&old_lz4).unwrap(), "old");
    for plain in ["", "a", "plain text\0\0"] {
        assert_eq!(read(plain.as_bytes()).unwrap(), plain);
    }
}

#[test]
fn empty_lz4_block_does_not_end_its_frame() {
    // One that is stored, and one that is compressed.
    for empty in [&[0, 0, 0, 0x80][..], &[1, 0, 0, 0, 0]] {
        for (size, header_len) in [(None, 7), (Some(4), 15)] {
            let frame = FrameInfo::new().content_size(size).content_checksum(true);
            let mut encoder = FrameEncoder::with_frame_info(frame, Vec::new());
            for block in ["ab", "cd"] {
                encoder.write_all(block.as_bytes()).and_then(|()| encoder.flush()).unwrap();
            }
            let whole = encoder.finish().unwrap();
            for at in [header_len, header_len + 6, header_len + 12] {
                let stream = [&whole[..at], empty, empty, &whole[at..]].concat();
                assert_eq!(read(&[stream.clone(), lz4(b"!")].concat()).unwrap(), "abcd!");
                assert!((4..stream.len()).all(|len| read(&stream[..len]).is_err()));
            }
        }
    }
}

#[test]
fn stream_that_is_cut_anywhere_or_goes_on_is_refused() {
    for compress in METHODS {
        let stream = compress("block ".repeat(40).as_bytes());
        for len in 4..stream.len() {
            assert!(read(&stream[..len]).is_err(), "{len} of {stream:x?}");
        }
        for rest in [&b"more"[..], b"\0\0more", &stream[..1], &NOTE[..9]] {
            assert!(read(&[&stream, rest].concat()).is_err(), "{rest:x?}");
        }
    }
}

#[test]
fn widest_zstd_window_is_read_and_a_wider_one_refused() {
    // A frame of one stored byte, which names its window.
    let frame = |log: u8| [0x28, 0xb5, 0x2f, 0xfd, 0, (log - 10) << 3, 9, 0, 0, b'x'];
    assert_eq!(read(&frame(31)).unwrap(), "x");
    assert!(read(&frame(32)).is_err());
}

#[test]
fn other_methods_are_named() {
    for (start, method) in
        [(&b"\xfd7zXZ\0"[..], "xz"), (b"BZh91AY", "bzip2"), (b"PK\x03\x04", "zip")]
    {
        let refusal = read(start).unwrap_err().to_string();
        assert_eq!(refusal, format!("it is compressed with {method}; unpack it first"));
    }
}

#[test]
fn sdks_archive_is_imported_in_each_compression_and_checked_to_its_end() {
    let (plain, history) = (gunzip(&vector()), History::named("chain"));
    for compress in METHODS {
        let mut archive = compress(&plain);
        history.last().check(&import(Source::from_archive(&archive[..])).unwrap().db.view());
        *archive.last_mut().unwrap() ^= 1;
        assert_err!(
            import(Source::from_archive(&archive[..])),
            memiavl::Error::InvalidStream { .. }
        );
    }
}
