//! Parses the next blocks on a thread of their own, while this one is committed.

use std::{
    sync::{
        Arc, Mutex,
        mpsc::{self, Receiver, RecvTimeoutError},
    },
    thread,
    time::Duration,
};

use anyhow::{Result, anyhow, bail};
use memiavl::Version;

use super::{block::Block, meter::Meter, parts::Parts, source::BlockSource};
use crate::progress::{self, Unit};

const PAUSE: Duration = Duration::from_millis(100);

type NextBlock = Box<dyn FnMut(&mut Parts<'_>) -> Result<Option<Block>> + Send>;

pub struct ReadAhead {
    blocks: Receiver<Result<Option<Block>>>,
    /// Called by the reading thread or, if there is none, by `next`.
    read: Arc<Mutex<NextBlock>>,
    has_thread: bool,
    meter: Meter,
}

fn read_block(read: &Mutex<NextBlock>, parts: &mut Parts<'_>) -> Result<Option<Block>> {
    read.lock().map_err(|_| anyhow!("the input's reader has crashed"))?(parts)
}

impl ReadAhead {
    /// Ends after version `last`, and reads nothing beyond it. A very large `genesis` comes in parts.
    pub fn start(mut source: Box<dyn BlockSource>, last: Option<Version>, genesis: bool) -> Self {
        let (sender, blocks) = mpsc::sync_channel(2);
        let meter = source.meter();
        let mut reached = 0;
        let next: NextBlock = Box::new(move |parts| {
            if Some(reached) == last {
                return Ok(None);
            }
            let block = source.next_block(parts)?;
            if let Some(block) = &block {
                reached = block.expected.version;
            }
            Ok(block.filter(|_| last.is_none_or(|last| reached <= last)))
        });
        let read = Arc::new(Mutex::new(next));
        let shared = read.clone();
        // Never joined: it may wait on stdin for ever.
        let reading = thread::Builder::new().spawn(move || {
            let mut send =
                |part| sender.send(Ok(Some(part))).map_err(|_| anyhow!("it is not needed"));
            let mut parts = if genesis { Parts::to(&mut send) } else { Parts::none() };
            loop {
                let block = read_block(&shared, &mut parts);
                parts = Parts::none();
                let has_more = matches!(block, Ok(Some(_)));
                if sender.send(block).is_err() || !has_more {
                    return;
                }
            }
        });
        Self { blocks, read, has_thread: reading.is_ok(), meter }
    }

    /// Calls `idle` every so often while the input keeps it waiting.
    pub fn next(&self, mut idle: impl FnMut() -> Result<()>) -> Result<Option<Block>> {
        loop {
            let received = match self.has_thread {
                true => self.blocks.recv_timeout(PAUSE),
                // It cannot tell whether the input will keep it waiting.
                false => Ok(idle().and_then(|()| read_block(&self.read, &mut Parts::none()))),
            };
            let (done, total) = match received {
                Ok(Ok(Some(block))) => {
                    let (done, total) =
                        if block.is_part { self.meter.progress() } else { block.progress };
                    progress::show("applying", Unit::Bytes, done, total);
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
