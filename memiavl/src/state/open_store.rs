//! One store while a block is applied to it.

use std::sync::Arc;

use snapshot_format::{Hash, Version};

use super::ChainParams;
use crate::{
    Result,
    tree::{Batch, Draft, Tree},
};

pub(super) struct OpenStore {
    pub name: Arc<str>,
    pub committed: Arc<Tree>,
    pub draft: Option<Box<Draft>>,
    /// Whether this block adds the store.
    pub is_new: bool,
}

impl OpenStore {
    /// For reading pairs only.
    pub(super) fn tree(&self) -> &Tree {
        self.draft.as_deref().map_or(&self.committed, Draft::tree)
    }

    pub(super) fn apply(
        &mut self,
        batch: Batch<'_>,
        chain: ChainParams,
        latest: Version,
    ) -> Result<()> {
        if batch.writes.is_empty() {
            return Ok(());
        }
        let draft = match &mut self.draft {
            Some(draft) => draft,
            none => none.insert(Box::new(Draft::new(Tree::clone(&self.committed))?)),
        };
        match batch.writes.shape() {
            [] => Ok(draft.apply(batch, chain.engine)?),
            _ => Ok(draft.apply_shape(batch, latest)?),
        }
    }

    pub(super) fn root_hash(&mut self, chain: ChainParams) -> Result<Hash> {
        match &mut self.draft {
            Some(draft) => Ok(draft.hash(chain.engine)?),
            None => Ok(self.committed.root_hash),
        }
    }

    /// Makes the draft the committed tree. Only a commit or a replay may do that.
    pub(super) fn seal(&mut self, chain: ChainParams) -> Result<()> {
        if let Some(draft) = self.draft.take() {
            self.committed = Arc::new(draft.seal(chain.engine)?);
        }
        Ok(())
    }
}
