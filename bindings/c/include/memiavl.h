// The C API of memiavl. Generated from bindings/c/src by `UPDATE_HEADER=1 cargo test -p memiavl-c`.
//
// Errors. A call that can fail returns NULL on success. Otherwise it returns an error, which the
// caller frees, and has stored nothing through its `out` pointers. A panic becomes an error too.
//
// Ownership. Handles and MemiavlBuffers are the caller's, each to be freed once; freeing NULL does
// nothing. MemiavlBytes are borrowed: arguments for the call, results for as long as it says.
//
// Threads. Any thread may use any handle, beside other threads, until it is freed.
//
// Bytes from a fork. Reads, which are memiavl_fork_get and memiavl_fork_scan, leave them valid, so
// threads may read one fork side by side. Any other call on the fork ends them, whichever thread
// makes it. So the caller must keep such a call away while any thread still uses them.
//
// Pointers. A NULL handle or `out` pointer is reported as an error. Any other pointer must be
// valid for its type and length. Names, paths and messages have no terminating zero unless said.

#ifndef MEMIAVL_H
#define MEMIAVL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// Creates the database, and its directory, if there is none.
#define MEMIAVL_OPEN_CREATE_IF_MISSING 1

// Opens without the lock and changes no file, so it is safe beside a running writer.
#define MEMIAVL_OPEN_READ_ONLY 2

// The settings pick the kind of snapshot.
#define MEMIAVL_SNAPSHOT_AUTO 0

// A snapshot that stands on no other.
#define MEMIAVL_SNAPSHOT_FULL 1

// Only what has changed, if there is a snapshot to stand on.
#define MEMIAVL_SNAPSHOT_INCREMENTAL 2

// What kind of error it is. Later releases may add kinds.
typedef enum MemiavlCode {
  // None of the others; read the message.
  MEMIAVL_CODE_OTHER = 1,
  // An argument or setting is wrong, or the call is not allowed now. Nothing has changed.
  MEMIAVL_CODE_INVALID = 2,
  // The operating system or a callback failed.
  MEMIAVL_CODE_IO = 3,
  // Stored bytes or a state-sync stream are damaged.
  MEMIAVL_CODE_CORRUPT = 4,
  // The directory holds no database.
  MEMIAVL_CODE_NOT_FOUND = 5,
  // Another writer has the database open.
  MEMIAVL_CODE_LOCKED = 6,
  // No store has this name.
  MEMIAVL_CODE_UNKNOWN_STORE = 7,
  // The version is pruned or not yet committed.
  MEMIAVL_CODE_VERSION_UNAVAILABLE = 8,
  // What the fork was taken from has changed since.
  MEMIAVL_CODE_STALE_FORK = 9,
  // ICS-23 cannot speak of an empty store, key or value, nor of a key next to one.
  MEMIAVL_CODE_UNPROVABLE = 10,
  // The state has another app hash than the expected one.
  MEMIAVL_CODE_APP_HASH_MISMATCH = 11,
  // A bug in the library. Free the handle that the call was on.
  MEMIAVL_CODE_PANIC = 12,
  // A later release wrote the file.
  MEMIAVL_CODE_NEWER_FORMAT = 13,
  // An earlier error stops further writes. Reopen the database.
  MEMIAVL_CODE_POISONED = 14,
} MemiavlCode;

// What an event is. Later releases may add kinds.
typedef enum MemiavlEventKind {
  // A log line.
  MEMIAVL_EVENT_KIND_INFO = 1,
  // A log line.
  MEMIAVL_EVENT_KIND_WARNING = 2,
  // A log line.
  MEMIAVL_EVENT_KIND_ERROR = 3,
  // A metric that has grown by `value`.
  MEMIAVL_EVENT_KIND_COUNTER = 4,
  // A metric that is now `value`.
  MEMIAVL_EVENT_KIND_GAUGE = 5,
  // One measurement of a metric.
  MEMIAVL_EVENT_KIND_SAMPLE = 6,
} MemiavlEventKind;

// An open database. Taking a view never waits for a commit.
typedef struct MemiavlDb MemiavlDb;

// Why a call failed.
typedef struct MemiavlError MemiavlError;

// A writable copy of one version: the next block, or a transaction within it.
typedef struct MemiavlFork MemiavlFork;

// A new database that is being built store by store.
typedef struct MemiavlStoreImport MemiavlStoreImport;

// All stores at one committed version. It stays valid whatever happens to the database, and so
// keeps memory and deleted files alive until it is freed.
typedef struct MemiavlView MemiavlView;

// Bytes that the caller frees with `memiavl_buffer_free`. `data` is NULL if there are none.
typedef struct MemiavlBuffer {
  uint8_t *data;
  size_t len;
} MemiavlBuffer;

// A log line or a metric.
typedef struct MemiavlEvent {
  // A `MemiavlEventKind`.
  uint32_t kind;
  // The line; or the metric's name, then ` label=value` for each label. The caller frees it.
  struct MemiavlBuffer text;
  double value;
} MemiavlEvent;

// A SHA-256 hash.
typedef struct MemiavlHash {
  uint8_t bytes[32];
} MemiavlHash;

// A version and the hash of all stores at it.
typedef struct MemiavlCommit {
  uint32_t version;
  struct MemiavlHash app_hash;
} MemiavlCommit;

// The time of a block, or the lack of one.
typedef struct MemiavlTime {
  // Since 1970 in UTC, rounded down. It is negative for an earlier time.
  int64_t seconds;
  // The rest: 0 to 999,999,999.
  uint32_t nanos;
  // If it is false there is no time, and the other fields do not count.
  bool is_set;
} MemiavlTime;

// Borrowed bytes. In an argument `data` may be NULL if `len` is 0. In a result NULL means
// "absent", and empty bytes have an address.
typedef struct MemiavlBytes {
  const uint8_t *data;
  size_t len;
} MemiavlBytes;

// The keys from `start` up to, but without, `end`. A bound whose `data` is NULL is open.
//
// For the next batch, make `start` the last key with a zero byte appended or, in reverse, make
// `end` the last key.
typedef struct MemiavlRange {
  struct MemiavlBytes start;
  struct MemiavlBytes end;
  bool reverse;
} MemiavlRange;

// A key and its value.
typedef struct MemiavlPair {
  struct MemiavlBytes key;
  struct MemiavlBytes value;
} MemiavlPair;

// The data of the two ABCI proof operations, each an encoded ICS-23 `CommitmentProof`.
typedef struct MemiavlProof {
  // From the key to its store's root: `ics23:iavl`.
  struct MemiavlBuffer key_proof;
  // From that root to the app hash: `ics23:simple`.
  struct MemiavlBuffer store_proof;
} MemiavlProof;

// One write. Its bytes follow those of the write before it: store name, key, value.
typedef struct MemiavlChange {
  // 0 for the store of the write before.
  uint32_t store_len;
  uint32_t key_len;
  // Must be 0 for a removal.
  uint32_t value_len;
  // Removes the key, if it is present, instead of setting it.
  bool remove;
} MemiavlChange;

// Takes all of `bytes`, or returns false. Runs on the calling thread, and must not unwind.
typedef bool (*MemiavlWrite)(void *context, struct MemiavlBytes bytes);

// Fills up to `capacity` bytes and returns how many: 0 at the end, -1 on failure.
// Runs on the calling thread, and must not unwind.
typedef ptrdiff_t (*MemiavlRead)(void *context, uint8_t *buffer, size_t capacity);

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The kind of an error; 0 for NULL.
uint32_t memiavl_error_code(const struct MemiavlError *error);

// What went wrong, in UTF-8 with a terminating zero. Valid until the error is freed.
const char *memiavl_error_message(const struct MemiavlError *error);

// Frees an error.
void memiavl_error_free(struct MemiavlError *error);

// Frees a buffer, which must be as the library gave it.
void memiavl_buffer_free(struct MemiavlBuffer buffer);

// Takes the oldest event of all databases in the process, or returns false if there is none.
// Events are collected from the first call on, and the latest 4096 are kept.
bool memiavl_next_event(struct MemiavlEvent *out);

// Another handle on the same version. It copies no data.
struct MemiavlError *memiavl_view_clone(const struct MemiavlView *view, struct MemiavlView **out);

// The view's version, which is 0 before the first commit, and its app hash.
struct MemiavlError *memiavl_view_info(const struct MemiavlView *view, struct MemiavlCommit *out);

// The time of the version's block, if it was given one.
struct MemiavlError *memiavl_view_time(const struct MemiavlView *view, struct MemiavlTime *out);

// The names of the stores, sorted, each followed by a newline.
struct MemiavlError *memiavl_view_stores(const struct MemiavlView *view, struct MemiavlBuffer *out);

// The root hash of a store.
struct MemiavlError *memiavl_view_root_hash(const struct MemiavlView *view,
                                            struct MemiavlBytes store,
                                            struct MemiavlHash *out);

// The value of `key`, with NULL `data` if there is none. Valid until the view is freed.
struct MemiavlError *memiavl_view_get(const struct MemiavlView *view,
                                      struct MemiavlBytes store,
                                      struct MemiavlBytes key,
                                      struct MemiavlBytes *out);

// Brings what `memiavl_view_get` reads for each of `count` keys into the page cache, with many
// requests to the disk at once. It pays where the state is larger than memory.
// `data` holds the keys end to end, and `key_lens` their lengths.
struct MemiavlError *memiavl_view_prefetch(const struct MemiavlView *view,
                                           struct MemiavlBytes store,
                                           const size_t *key_lens,
                                           size_t count,
                                           struct MemiavlBytes data);

// Fills `pairs` with the first `capacity` pairs of a range; fewer mean that it has ended.
// They are valid until the view is freed.
struct MemiavlError *memiavl_view_scan(const struct MemiavlView *view,
                                       struct MemiavlBytes store,
                                       struct MemiavlRange range,
                                       struct MemiavlPair *pairs,
                                       size_t capacity,
                                       size_t *out_count);

// Proves that `key` is present in a store, or absent. The caller frees both buffers.
struct MemiavlError *memiavl_view_prove(const struct MemiavlView *view,
                                        struct MemiavlBytes store,
                                        struct MemiavlBytes key,
                                        struct MemiavlProof *out);

// Like `memiavl_view_prove`, but in place of `MEMIAVL_CODE_UNPROVABLE` it gives the proof that the
// Cosmos SDK's store gives, which ICS-23 rejects.
struct MemiavlError *memiavl_view_prove_unchecked(const struct MemiavlView *view,
                                                  struct MemiavlBytes store,
                                                  struct MemiavlBytes key,
                                                  struct MemiavlProof *out);

// Frees a view.
void memiavl_view_free(struct MemiavlView *view);

// A fork of a view. It copies no data, and can be committed while the view is the latest.
struct MemiavlError *memiavl_view_fork(const struct MemiavlView *view, struct MemiavlFork **out);

// A fork of a fork, to merge into it or to free.
struct MemiavlError *memiavl_fork_fork(const struct MemiavlFork *fork, struct MemiavlFork **out);

// Takes over the writes of `child`, a fork of `fork`, which must not have been written to since.
// Frees `child`, also on failure.
struct MemiavlError *memiavl_fork_merge(const struct MemiavlFork *fork, struct MemiavlFork *child);

// Gives the block a time, or takes it away. It is stored with the block, and changes no hash.
struct MemiavlError *memiavl_fork_set_time(const struct MemiavlFork *fork, struct MemiavlTime time);

// Adds an empty store. Stores are added, renamed and deleted before a block's first write.
struct MemiavlError *memiavl_fork_add_store(const struct MemiavlFork *fork,
                                            struct MemiavlBytes name);

// Keeps a store's tree, and so its root, under a new name, as Go MemIAVL does.
struct MemiavlError *memiavl_fork_rename_store(const struct MemiavlFork *fork,
                                               struct MemiavlBytes from,
                                               struct MemiavlBytes to);

// Deletes a store with all its pairs.
struct MemiavlError *memiavl_fork_delete_store(const struct MemiavlFork *fork,
                                               struct MemiavlBytes name);

// Applies `count` changes in order: all of them or, if one is refused, none.
// `data` holds their bytes, end to end.
struct MemiavlError *memiavl_fork_write(const struct MemiavlFork *fork,
                                        const struct MemiavlChange *changes,
                                        size_t count,
                                        struct MemiavlBytes data);

// As `memiavl_view_get`, with the fork's writes. Valid until a call on the fork, by any thread,
// that is neither a get nor a scan.
struct MemiavlError *memiavl_fork_get(const struct MemiavlFork *fork,
                                      struct MemiavlBytes store,
                                      struct MemiavlBytes key,
                                      struct MemiavlBytes *out);

// As `memiavl_view_scan`, with the fork's writes. Valid until a call on the fork, by any thread,
// that is neither a get nor a scan.
struct MemiavlError *memiavl_fork_scan(const struct MemiavlFork *fork,
                                       struct MemiavlBytes store,
                                       struct MemiavlRange range,
                                       struct MemiavlPair *pairs,
                                       size_t capacity,
                                       size_t *out_count);

// The root hash that a store would have if the fork were committed now.
struct MemiavlError *memiavl_fork_root_hash(const struct MemiavlFork *fork,
                                            struct MemiavlBytes store,
                                            struct MemiavlHash *out);

// The app hash that committing now would give. Asking changes no later hash.
struct MemiavlError *memiavl_fork_app_hash(const struct MemiavlFork *fork, struct MemiavlHash *out);

// Frees a fork, and so discards its writes.
void memiavl_fork_free(struct MemiavlFork *fork);

// Whether `dir` holds a database, sound or not.
struct MemiavlError *memiavl_db_exists(struct MemiavlBytes dir, bool *out);

// Opens the database in `dir` at its latest version. `config` is TOML with the keys of
// docs/reference/configuration.md, and may be empty. `flags` is 0 or a `MEMIAVL_OPEN_*`.
struct MemiavlError *memiavl_db_open(struct MemiavlBytes dir,
                                     struct MemiavlBytes config,
                                     uint32_t flags,
                                     struct MemiavlDb **out);

// The latest version.
struct MemiavlError *memiavl_db_view(const struct MemiavlDb *db, struct MemiavlView **out);

// Any version from the earliest to the latest. One that is no longer in memory is loaded from a
// snapshot and the log, on this thread.
struct MemiavlError *memiavl_db_view_at(const struct MemiavlDb *db,
                                        uint32_t version,
                                        struct MemiavlView **out);

// The oldest version that can be viewed or rolled back to.
struct MemiavlError *memiavl_db_earliest_version(const struct MemiavlDb *db, uint32_t *out);

// The versions that an archive has lost: a line with the first and the last of each range, oldest
// first.
struct MemiavlError *memiavl_db_lost_versions(const struct MemiavlDb *db,
                                              struct MemiavlBuffer *out);

// How many views and forks of this database have not been freed. A leak shows here.
struct MemiavlError *memiavl_db_live_views(const struct MemiavlDb *db, size_t *out);

// What needs an operator's attention, a line each; empty if all is well. It reads no file.
struct MemiavlError *memiavl_db_problems(const struct MemiavlDb *db, struct MemiavlBuffer *out);

// Makes a fork of the latest version the next version, whole or not at all, and by default
// durable. Frees `fork`, also on failure.
struct MemiavlError *memiavl_db_commit(const struct MemiavlDb *db,
                                       struct MemiavlFork *fork,
                                       struct MemiavlCommit *out);

// Sets the version of the first commit, before there is one. Open forks become stale.
struct MemiavlError *memiavl_db_set_initial_version(const struct MemiavlDb *db, uint32_t version);

// Makes `version` the latest, and removes the later ones for good. Open forks become stale.
struct MemiavlError *memiavl_db_rollback(const struct MemiavlDb *db, uint32_t version);

// Writes a snapshot of the latest version now, and prunes. `kind` is a `MEMIAVL_SNAPSHOT_*`.
// Scheduled snapshots need no call.
struct MemiavlError *memiavl_db_snapshot(const struct MemiavlDb *db, uint32_t kind);

// Removes now what the settings do not keep, and gives its size in bytes.
struct MemiavlError *memiavl_db_prune(const struct MemiavlDb *db, uint64_t *out_bytes);

// Makes every committed block durable, where the `sync` setting leaves that for later.
struct MemiavlError *memiavl_db_sync(const struct MemiavlDb *db);

// Moves a read-only handle to the latest version on disk.
struct MemiavlError *memiavl_db_catch_up(const struct MemiavlDb *db);

// Cancels a running snapshot, syncs the log and releases the lock. Frees `db`, also on failure.
// Its views stay valid.
struct MemiavlError *memiavl_db_close(struct MemiavlDb *db);

// Writes a view as a Cosmos SDK state-sync snapshot of format 3: its chunks, end to end.
struct MemiavlError *memiavl_view_export(const struct MemiavlView *view,
                                         MemiavlWrite write,
                                         void *context);

// Builds a verified database at `version` from such a stream, which is not trusted. `dir` must
// be missing or empty, and stays so on failure. `expected_app_hash` may be NULL.
struct MemiavlError *memiavl_import(struct MemiavlBytes dir,
                                    struct MemiavlBytes config,
                                    uint32_t version,
                                    const struct MemiavlHash *expected_app_hash,
                                    MemiavlRead read,
                                    void *context,
                                    struct MemiavlCommit *out);

// Begins a database at `version`. `dir` must be missing or empty, or hold an unfinished import.
struct MemiavlError *memiavl_store_import_begin(struct MemiavlBytes dir,
                                                struct MemiavlBytes config,
                                                uint32_t version,
                                                struct MemiavlStoreImport **out);

// Begins a later `version` of the archive in `dir`, which must not be open. The blocks up to it are
// recorded as lost.
struct MemiavlError *memiavl_store_import_begin_after_gap(struct MemiavlBytes dir,
                                                          struct MemiavlBytes config,
                                                          uint32_t version,
                                                          struct MemiavlStoreImport **out);

// Whether an import has yet to add later versions to the database in `dir`.
struct MemiavlError *memiavl_db_is_importing(struct MemiavlBytes dir, bool *out);

// Sets that mark or removes it, durably.
struct MemiavlError *memiavl_db_set_importing(struct MemiavlBytes dir, bool is_importing);

// Adds the versions of the archive in `older` below those of the database in `dir`, which becomes an
// archive. Neither may be open, and `older` may be deleted afterwards. Another chain is refused.
// `out_is_confirmed` is false if the two have no common version that could show it.
struct MemiavlError *memiavl_db_join_history(struct MemiavlBytes dir,
                                             struct MemiavlBytes older,
                                             struct MemiavlBytes config,
                                             bool *out_is_confirmed);

// Writes a store from a node stream, if that is a tree with this root. Threads may call it at once.
// If an earlier import of the version has finished the store, `read` is not called.
struct MemiavlError *memiavl_store_import_add(const struct MemiavlStoreImport *handle,
                                              struct MemiavlBytes store,
                                              struct MemiavlHash root_hash,
                                              MemiavlRead read,
                                              void *context);

// Gives the version the time of its block, as `memiavl_fork_set_time` does.
struct MemiavlError *memiavl_store_import_set_time(const struct MemiavlStoreImport *handle,
                                                   struct MemiavlTime time);

// Makes a database of the added stores, if they have this app hash. Frees `handle`, also on failure.
struct MemiavlError *memiavl_store_import_finish(struct MemiavlStoreImport *handle,
                                                 struct MemiavlHash app_hash);

// Frees an import that has not finished. Its finished stores stay on disk for the next one.
void memiavl_store_import_free(struct MemiavlStoreImport *handle);

// Makes a store the tree of a node stream, if that has this root. The store takes no other write
// in this block. `out_has_shape` tells whether the log needs more than the net changes.
struct MemiavlError *memiavl_fork_set_nodes(const struct MemiavlFork *fork,
                                            struct MemiavlBytes store,
                                            struct MemiavlBytes nodes,
                                            struct MemiavlHash root_hash,
                                            bool *out_has_shape);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* MEMIAVL_H */
