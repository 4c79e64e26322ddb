//! The items in the zlib stream.

use std::{
    io::{BufRead, BufReader, Read, Write},
    ops::ControlFlow,
};

use flate2::bufread::ZlibDecoder;
use prost::Message;
use snapshot_format::{
    Version,
    state_sync::{ExtensionMeta, ExtensionPayload, Item, NodeView, SnapshotItem},
    wire::{MAX_VARINT_LEN, take_uvarint},
};

use super::{
    Metadata,
    chunks::{ChunkHasher, unreadable},
    deflate::Deflater,
};
use crate::{
    Error, Options, Result,
    limits::{check_ratio, within},
};

const BUFFER: usize = 256 << 10;

/// Data that a module keeps outside the stores, such as CosmWasm code. It follows the last store.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExtensionItem {
    /// Begins a module's data.
    Start {
        /// The module.
        name: String,
        /// The module's own number for the format of its payloads.
        format: u32,
    },
    /// A piece of it.
    Payload(Vec<u8>),
}

impl ExtensionItem {
    pub(super) fn into_item(self) -> Item {
        match self {
            Self::Start { name, format } => Item::Extension(ExtensionMeta { name, format }),
            Self::Payload(payload) => Item::Payload(ExtensionPayload { payload }),
        }
    }
}

/// A `max` of 0 is no limit.
#[inline]
pub(super) fn check_item_len(len: u64, max: u64) -> Result<()> {
    within(
        "the size of a state-sync item (max-item-bytes)",
        len,
        if max == 0 { u64::MAX } else { max },
    )
}

pub(super) struct ItemWriter<W: Write> {
    stream: Deflater<ChunkHasher<W>>,
    pub max_item_bytes: u64,
    /// Written so far, before compression.
    pub bytes: u64,
}

impl<W: Write> ItemWriter<W> {
    pub(super) fn new(out: W, options: &Options) -> Self {
        let stream = Deflater::new(ChunkHasher::new(out), options.threads);
        Self { stream, max_item_bytes: options.max_item_bytes, bytes: 0 }
    }

    /// Returns the item's size.
    pub(super) fn write(&mut self, item: Item) -> Result<u64> {
        let item = SnapshotItem { item: Some(item) };
        check_item_len(item.encoded_len() as u64, self.max_item_bytes)?;
        self.write_encoded(&item.encode_length_delimited_to_vec())
    }

    /// Returns the size of the items.
    pub(super) fn write_encoded(&mut self, items: &[u8]) -> Result<u64> {
        self.stream.write(items).map_err(Error::stream_output)?;
        self.bytes += items.len() as u64;
        Ok(items.len() as u64)
    }

    /// Does the compressing that has piled up, so that a later, smaller step does not have to.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        self.stream.advance().map_err(Error::stream_output)
    }

    pub(super) fn finish(self, version: Version) -> Result<(W, Metadata)> {
        let mut hasher = self.stream.finish().map_err(Error::stream_output)?;
        hasher.flush().map_err(Error::stream_output)?;
        Ok(hasher.finish(version))
    }
}

pub(super) struct ItemReader<'a> {
    stream: BufReader<ZlibDecoder<BufReader<&'a mut dyn Read>>>,
    /// How many bytes the source has given, before any decompression.
    consumed: &'a dyn Fn() -> u64,
    options: &'a Options,
    encoded: Vec<u8>,
}

impl<'a> ItemReader<'a> {
    pub(super) fn new(
        chunks: &'a mut dyn Read,
        consumed: &'a dyn Fn() -> u64,
        options: &'a Options,
    ) -> Self {
        let stream = BufReader::with_capacity(
            BUFFER,
            ZlibDecoder::new(BufReader::with_capacity(BUFFER, chunks)),
        );
        Self { stream, consumed, options, encoded: Vec::new() }
    }

    pub(super) fn consumed(&self) -> u64 {
        (self.consumed)()
    }

    /// `None` only once the whole source has been read and found whole.
    pub(super) fn next(&mut self) -> Result<Option<Item>> {
        if self.stream.fill_buf().map_err(unreadable)?.is_empty() {
            return match self.stream.get_mut().get_mut().fill_buf().map_err(unreadable)? {
                [] => Ok(None),
                _ => Err(Error::invalid_stream("bytes follow the end of its stream")),
            };
        }
        check_ratio(
            self.stream.get_ref().total_out(),
            self.consumed(),
            self.options.max_decompression_ratio,
        )?;

        self.encoded.clear();
        for byte in self.stream.by_ref().bytes().take(MAX_VARINT_LEN) {
            if *self.encoded.push_mut(byte.map_err(unreadable)?) < 0x80 {
                break;
            }
        }
        let len = take_uvarint(&mut self.encoded.as_slice())
            .ok_or_else(|| Error::invalid_stream("an item's length is cut short or malformed"))?;
        check_item_len(len, self.options.max_item_bytes)?;
        self.encoded.clear();
        if (self.stream.by_ref().take(len).read_to_end(&mut self.encoded).map_err(unreadable)?
            as u64)
            < len
        {
            return Err(Error::invalid_stream("an item is cut short"));
        }
        let decoded =
            SnapshotItem::decode(self.encoded.as_slice()).map_err(Error::invalid_stream)?;
        decoded.item.ok_or_else(|| Error::invalid_stream("an item is of no known kind")).map(Some)
    }

    /// Hands `each` the next nodes, while it returns `true`. Breaks with what follows the last node.
    pub(super) fn read_nodes(
        &mut self,
        mut each: impl FnMut(NodeView<'_>) -> Result<bool>,
    ) -> Result<ControlFlow<Option<Item>>> {
        loop {
            let mut rest = self.stream.buffer();
            let wants_more = match NodeView::take(&mut rest) {
                Some((node, len)) => {
                    check_item_len(len as u64, self.options.max_item_bytes)?;
                    let wants_more = each(node)?;
                    self.stream.consume(self.stream.buffer().len() - rest.len());
                    wants_more
                }
                // The end of each buffer comes here, so the ratio is checked for each.
                None => match self.next()? {
                    Some(Item::Node(node)) => each(node.view())?,
                    other => return Ok(ControlFlow::Break(other)),
                },
            };
            if !wants_more {
                return Ok(ControlFlow::Continue(()));
            }
        }
    }

    /// Hands `each` the extension items from `first` to the end.
    pub(super) fn read_extensions(
        &mut self,
        first: Option<Item>,
        mut each: impl FnMut(ExtensionItem) -> Result<()>,
    ) -> Result<()> {
        let (mut next, mut started) = (first, false);
        while let Some(item) = next {
            each(match item {
                Item::Extension(ExtensionMeta { name, format }) => {
                    ExtensionItem::Start { name, format }
                }
                Item::Payload(ExtensionPayload { payload }) if started => {
                    ExtensionItem::Payload(payload)
                }
                Item::Payload(_) => {
                    return Err(Error::invalid_stream("a payload comes before its extension"));
                }
                Item::Store(_) | Item::Node(_) => {
                    return Err(Error::invalid_stream("a store or node follows an extension"));
                }
            })?;
            (next, started) = (self.next()?, true);
        }
        Ok(())
    }
}
