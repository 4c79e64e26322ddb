//! Compression, told by a stream's first bytes and never by a file's name.

use std::{
    fmt,
    io::{self, BufRead, Read},
    mem,
};

use flate2::bufread::GzDecoder;

const BUFFER: usize = 64 << 10;
const MAGIC_LEN: usize = 4;
/// What `zstd --long=31` needs. Only the part that a stream fills takes memory.
#[cfg(feature = "compression")]
const MAX_ZSTD_WINDOW_LOG: u32 = 31;

/// Reads a stream that is plain, or compressed with gzip, lz4 or zstd. Its first bytes tell which.
///
/// Compressed pieces may follow each other, and zeros may follow the last. A stream that is cut
/// short, or has other bytes at its end, is an error. lz4 and zstd need the feature `compression`.
/// It does not limit how far a stream inflates.
///
/// ```
/// let text = std::io::read_to_string(memiavl::Decompressor::new(&b"plain"[..]))?;
/// assert_eq!(text, "plain");
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Decompressor<R: Read> {
    piece: Piece<R>,
    is_compressed: bool,
    ignores_stray_end: bool,
}

enum Piece<R: Read> {
    /// At the start, or after a compressed piece.
    Unknown(Input<R>),
    Plain(Input<R>),
    Gzip(Box<GzDecoder<Input<R>>>),
    #[cfg(feature = "compression")]
    Lz4(Box<Lz4Frame<R>>),
    #[cfg(feature = "compression")]
    Zstd(zstd::Decoder<'static, Input<R>>),
    Ended,
    Failed,
}

impl<R: Read> Decompressor<R> {
    /// Reads nothing yet.
    pub fn new(source: R) -> Self {
        let input = Input { source, buffer: vec![0; BUFFER], start: 0, end: 0, ran_out: false };
        Self { piece: Piece::Unknown(input), is_compressed: false, ignores_stray_end: false }
    }

    /// For content that marks its own end, so that what follows cannot be a lost part of it.
    pub(super) fn ignoring_stray_end(self) -> Self {
        Self { ignores_stray_end: true, ..self }
    }

    /// Known after the first read.
    pub(super) fn is_compressed(&self) -> bool {
        self.is_compressed
    }

    fn begin(&mut self, mut input: Input<R>) -> io::Result<Piece<R>> {
        let piece = match *input.peek(MAGIC_LEN)? {
            [0x1f, 0x8b, ..] => Piece::Gzip(Box::new(GzDecoder::new(input))),
            [0x04, 0x22, 0x4d, 0x18] => lz4(input, true)?,
            // The format of `lz4 -l`.
            [0x02, 0x21, 0x4c, 0x18] => lz4(input, false)?,
            [0x28, 0xb5, 0x2f, 0xfd] => zstd(input)?,
            // A note for other programs, in lz4 or zstd. pzstd starts each piece with one.
            [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                input.skip_note()?;
                Piece::Unknown(input)
            }
            _ if self.is_compressed => {
                if !self.ignores_stray_end {
                    input.skip_zeros_to_end()?;
                }
                Piece::Ended
            }
            [b'P', b'K', 3, 4] => return Err(unsupported("zip")),
            [0xfd, b'7', b'z', b'X'] => return Err(unsupported("xz")),
            [b'7', b'z', 0xbc, 0xaf] => return Err(unsupported("7z")),
            [b'B', b'Z', b'h', b'1'..=b'9'] => return Err(unsupported("bzip2")),
            _ => return Ok(Piece::Plain(input)),
        };
        self.is_compressed = true;
        Ok(piece)
    }

    /// What follows a piece that has given its last byte.
    fn advance(&mut self, piece: Piece<R>) -> io::Result<Piece<R>> {
        Ok(match piece {
            Piece::Unknown(input) => self.begin(input)?,
            Piece::Gzip(decoder) => Piece::Unknown(decoder.into_inner()),
            #[cfg(feature = "compression")]
            Piece::Lz4(frame) => Piece::Unknown(frame.decoder.into_inner()),
            #[cfg(feature = "compression")]
            Piece::Zstd(decoder) => Piece::Unknown(decoder.finish()),
            Piece::Plain(_) | Piece::Ended | Piece::Failed => piece,
        })
    }
}

impl<R: Read> Read for Decompressor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() {
            let len = match &mut self.piece {
                Piece::Unknown(_) => 0,
                Piece::Plain(input) => return input.read(buffer),
                Piece::Gzip(decoder) => decoder.read(buffer)?,
                #[cfg(feature = "compression")]
                Piece::Lz4(frame) => frame.read(buffer).map_err(explain_lz4)?,
                #[cfg(feature = "compression")]
                Piece::Zstd(decoder) => decoder.read(buffer)?,
                Piece::Ended => break,
                Piece::Failed => return Err(io::Error::other("an earlier read has failed")),
            };
            if len > 0 {
                return Ok(len);
            }
            let ended = mem::replace(&mut self.piece, Piece::Failed);
            self.piece = self.advance(ended)?;
        }
        Ok(0)
    }
}

impl<R: Read> fmt::Debug for Decompressor<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decompressor").finish_non_exhaustive()
    }
}

#[cfg(feature = "compression")]
fn lz4<R: Read>(mut input: Input<R>, has_end_mark: bool) -> io::Result<Piece<R>> {
    let header_len = match input.peek(MAGIC_LEN + 1)?.get(MAGIC_LEN) {
        // The flags tell whether it has the content's size, and a dictionary's number.
        Some(flags) if has_end_mark => 7 + usize::from(flags & 8) + 4 * usize::from(flags & 1),
        _ => MAGIC_LEN,
    };
    let decoder = lz4_flex::frame::FrameDecoder::new(input);
    Ok(Piece::Lz4(Box::new(Lz4Frame { decoder, has_end_mark, header_len, unread: 0 })))
}

/// The decoder gives no bytes at the end of a frame, but also for an empty block, and for a cut
/// between two blocks. This tells the three apart.
#[cfg(feature = "compression")]
struct Lz4Frame<R: Read> {
    decoder: lz4_flex::frame::FrameDecoder<Input<R>>,
    has_end_mark: bool,
    /// 0 once the header has been read.
    header_len: usize,
    /// Of the block that was decoded last.
    unread: usize,
}

#[cfg(feature = "compression")]
impl<R: Read> Read for Lz4Frame<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const END_MARK: [u8; 4] = [0; 4];
        while self.unread == 0 {
            let ahead = self.decoder.get_mut().peek(self.header_len + END_MARK.len())?;
            let is_end = ahead.get(self.header_len..) == Some(&END_MARK);
            (self.unread, self.header_len) = (self.decoder.fill_buf()?.len(), 0);
            match self.decoder.get_ref().ran_out {
                true if self.has_end_mark => return Err(cut_short()),
                ran_out if ran_out || is_end => return Ok(0),
                _ => {}
            }
        }
        self.decoder.read(buffer).inspect(|len| self.unread -= len)
    }
}

/// The decoder's own errors are bare names, such as `ContentChecksumError`.
#[cfg(feature = "compression")]
fn explain_lz4(error: io::Error) -> io::Error {
    match error.downcast::<lz4_flex::frame::Error>() {
        Ok(flaw) => {
            io::Error::new(io::ErrorKind::InvalidData, format!("its lz4 data is wrong ({flaw})"))
        }
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => cut_short(),
        Err(error) => error,
    }
}

#[cfg(feature = "compression")]
fn zstd<R: Read>(input: Input<R>) -> io::Result<Piece<R>> {
    let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
    decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
    Ok(Piece::Zstd(decoder))
}

#[cfg(not(feature = "compression"))]
fn lz4<R: Read>(_: Input<R>, _: bool) -> io::Result<Piece<R>> {
    Err(unsupported("lz4, which needs the feature `compression`"))
}

#[cfg(not(feature = "compression"))]
fn zstd<R: Read>(_: Input<R>) -> io::Result<Piece<R>> {
    Err(unsupported("zstd, which needs the feature `compression`"))
}

fn unsupported(method: &str) -> io::Error {
    let message = format!("it is compressed with {method}; unpack it first");
    io::Error::new(io::ErrorKind::Unsupported, message)
}

fn cut_short() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "it is cut short")
}

/// Unlike a `BufReader`, it can look ahead past the end of what one read gave.
struct Input<R> {
    source: R,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Whether a decoder has asked for more than there is.
    #[cfg_attr(not(feature = "compression"), allow(dead_code))]
    ran_out: bool,
}

impl<R: Read> Input<R> {
    /// The next `len` bytes, or fewer at the end.
    fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        while self.end - self.start < len {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(more) => self.end += more,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(&self.buffer[self.start..self.end.min(self.start + len)])
    }

    fn skip_note(&mut self) -> io::Result<()> {
        let mut head = [[0; 4]; 2];
        self.read_exact(head.as_flattened_mut())?;
        let len = u32::from_le_bytes(head[1]).into();
        if io::copy(&mut self.take(len), &mut io::sink())? < len {
            return Err(cut_short());
        }
        Ok(())
    }

    /// BSD's tar fills its last block with zeros.
    fn skip_zeros_to_end(&mut self) -> io::Result<()> {
        loop {
            let len = match self.fill_buf()? {
                [] => return Ok(()),
                rest if rest.iter().all(|&byte| byte == 0) => rest.len(),
                _ => {
                    let message = "other bytes follow the end of its compressed data";
                    return Err(io::Error::new(io::ErrorKind::InvalidData, message));
                }
            };
            self.consume(len);
        }
    }
}

impl<R: Read> BufRead for Input<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.peek(1)?;
        Ok(&self.buffer[self.start..self.end])
    }

    fn consume(&mut self, len: usize) {
        self.start = self.end.min(self.start + len);
    }
}

impl<R: Read> Read for Input<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = match self.start == self.end && buffer.len() >= BUFFER {
            true => self.source.read(buffer)?,
            false => self.fill_buf()?.read(buffer).inspect(|&len| self.consume(len))?,
        };
        self.ran_out |= len == 0 && !buffer.is_empty();
        Ok(len)
    }
}
