//! Parses the next blocks on a thread of their own, while this one is committed.

use std::{
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use memiavl::Version;

use super::{block::Block, meter::Meter, source::BlockSource};
use crate::progress::{self, Unit};

const PAUSE: Duration = Duration::from_millis(100);

pub struct ReadAhead {
    blocks: Receiver<Result<Option<Block>>>,
    meter: Meter,
}

impl ReadAhead {
    /// Ends after version `last`, and reads nothing beyond it.
    pub fn start(mut source: Box<dyn BlockSource>, last: Option<Version>) -> Result<Self> {
        let (sender, blocks) = mpsc::sync_channel(2);
        let meter = source.meter();
        let mut reached = 0;
        let mut next = move || {
            if Some(reached) == last {
                return Ok(None);
            }
            let block = source.next_block()?;
            if let Some(block) = &block {
                reached = block.expected.version;
            }
            Ok(block.filter(|_| last.is_none_or(|last| reached <= last)))
        };
        // Never joined: it may wait on stdin for ever.
        let reading = thread::Builder::new().spawn(move || {
            loop {
                let block = next();
                let has_more = matches!(block, Ok(Some(_)));
                if sender.send(block).is_err() || !has_more {
                    return;
                }
            }
        });
        reading.context("cannot start a thread to read the input")?;
        Ok(Self { blocks, meter })
    }

    /// Calls `idle` every so often while the input keeps it waiting.
    pub fn next(&self, mut idle: impl FnMut() -> Result<()>) -> Result<Option<Block>> {
        loop {
            let (done, total) = match self.blocks.recv_timeout(PAUSE) {
                Ok(Ok(Some(block))) => {
                    progress::show("applying", Unit::Bytes, block.progress.0, block.progress.1);
                    return Ok(Some(block));
                }
                Ok(end) => return end,
                Err(RecvTimeoutError::Timeout) => self.meter.progress(),
                // This must not pass for the end of the input.
                Err(RecvTimeoutError::Disconnected) => bail!("the input's reader has crashed"),
            };
            progress::show("applying", Unit::Bytes, done, total);
            idle()?;
        }
    }
}
