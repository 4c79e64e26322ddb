// Uses every function of the header as a C program would. scripts/test-bindings.sh runs it in an
// empty directory.

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "memiavl.h"

#define CHECK(condition) check(condition, #condition, __LINE__)
#define FAILS(code, call) expect(call, code, __LINE__)
#define OK(call) FAILS(0, call)

static void check(bool holds, const char *what, int line) {
    if (!holds) {
        fprintf(stderr, "api.c:%d: %s\n", line, what);
        exit(1);
    }
}

static void expect(MemiavlError *error, uint32_t code, int line) {
    check(memiavl_error_code(error) == code, memiavl_error_message(error), line);
    memiavl_error_free(error);
}

static const MemiavlBytes NONE = {NULL, 0};

static MemiavlBytes text(const char *string) {
    return (MemiavlBytes){(const uint8_t *)string, strlen(string)};
}

static bool is(MemiavlBytes bytes, const char *string) {
    return bytes.data && bytes.len == strlen(string) && !memcmp(bytes.data, string, bytes.len);
}

static bool same(MemiavlHash a, MemiavlHash b) { return !memcmp(&a, &b, sizeof a); }

static MemiavlFork *next_block(MemiavlDb *db) {
    MemiavlView *view;
    MemiavlFork *fork;
    OK(memiavl_db_view(db, &view));
    OK(memiavl_view_fork(view, &fork));
    memiavl_view_free(view);
    return fork;
}

static MemiavlError *set_dave(MemiavlFork *fork) {
    MemiavlChange change = {.store_len = 4, .key_len = 4, .value_len = 1};
    return memiavl_fork_write(fork, &change, 1, text("bank" "dave" "4"));
}

static MemiavlCommit first_block_commits_what_it_proposed(MemiavlDb *db) {
    MemiavlFork *block = next_block(db);
    OK(memiavl_fork_add_store(block, text("old")));
    OK(memiavl_fork_add_store(block, text("gone")));
    OK(memiavl_fork_rename_store(block, text("old"), text("bank")));
    OK(memiavl_fork_delete_store(block, text("gone")));
    MemiavlChange changes[] = {
        {.store_len = 4, .key_len = 5, .value_len = 3},
        {.key_len = 3},
        {.key_len = 5, .value_len = 1},
        {.key_len = 5, .remove = true},
    };
    OK(memiavl_fork_write(block, changes, 4, text("bank" "alice" "100" "bob" "carol" "3" "carol")));

    MemiavlHash proposed, root, committed_root;
    MemiavlCommit commit;
    OK(memiavl_fork_app_hash(block, &proposed));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_fork_set_time(block, (MemiavlTime){0, 1000000000, true}));
    OK(memiavl_fork_set_time(block, (MemiavlTime){-2, 999999999, true}));
    OK(memiavl_fork_root_hash(block, text("bank"), &root));
    OK(memiavl_db_commit(db, block, &commit));
    CHECK(commit.version == 5 && same(commit.app_hash, proposed));

    MemiavlView *view;
    OK(memiavl_db_view_at(db, 5, &view));
    OK(memiavl_view_root_hash(view, text("bank"), &committed_root));
    CHECK(same(root, committed_root) && !same(root, proposed));
    MemiavlTime stored;
    OK(memiavl_view_time(view, &stored));
    CHECK(stored.is_set && stored.seconds == -2 && stored.nanos == 999999999);
    memiavl_view_free(view);
    return commit;
}

static void view_holds_the_first_block(const MemiavlView *view) {
    const size_t key_lens[] = {5, 0, 5};
    OK(memiavl_view_prefetch(view, text("bank"), key_lens, 3, text("alicecarol")));
    OK(memiavl_view_prefetch(view, text("bank"), NULL, 0, NONE));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_view_prefetch(view, text("bank"), key_lens, 3, text("alice")));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_view_prefetch(view, text("bank"), key_lens, 2, text("alicecarol")));

    MemiavlBytes value;
    OK(memiavl_view_get(view, text("bank"), text("alice"), &value));
    CHECK(is(value, "100"));
    OK(memiavl_view_get(view, text("bank"), text("bob"), &value));
    CHECK(is(value, ""));
    OK(memiavl_view_get(view, text("bank"), text("carol"), &value));
    CHECK(value.data == NULL);

    MemiavlPair pairs[3];
    size_t count;
    OK(memiavl_view_scan(view, text("bank"), (MemiavlRange){NONE, NONE, true}, pairs, 3, &count));
    CHECK(count == 2 && is(pairs[0].key, "bob") && is(pairs[1].value, "100"));
    MemiavlRange before_bob = {NONE, text("bob"), false};
    OK(memiavl_view_scan(view, text("bank"), before_bob, pairs, 3, &count));
    CHECK(count == 1 && is(pairs[0].key, "alice"));

    MemiavlBuffer names;
    OK(memiavl_view_stores(view, &names));
    CHECK(is((MemiavlBytes){names.data, names.len}, "bank\n"));
    memiavl_buffer_free(names);

    MemiavlProof proof;
    OK(memiavl_view_prove(view, text("bank"), text("alice"), &proof));
    CHECK(proof.key_proof.len > 32 && proof.store_proof.len > 32);
    memiavl_buffer_free(proof.key_proof);
    memiavl_buffer_free(proof.store_proof);
    FAILS(MEMIAVL_CODE_UNPROVABLE, memiavl_view_prove(view, text("bank"), text("bob"), &proof));
    OK(memiavl_view_prove_unchecked(view, text("bank"), text("bob"), &proof));
    CHECK(proof.key_proof.len > 32 && proof.store_proof.len > 32);
    memiavl_buffer_free(proof.key_proof);
    memiavl_buffer_free(proof.store_proof);
}

static void refused_write_changes_nothing(MemiavlDb *db) {
    MemiavlFork *block = next_block(db);
    MemiavlChange two[] = {{4, 1, 1, false}, {4, 1, 1, false}}, nameless = {0, 1, 1, false};
    MemiavlChange removal_with_value = {4, 1, 1, true};
    FAILS(MEMIAVL_CODE_UNKNOWN_STORE, memiavl_fork_write(block, two, 2, text("bankkv" "nonekv")));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_fork_write(block, two, 2, text("bankkv" "bankk")));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_fork_write(block, two, 1, text("bankkv" "extra")));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_fork_write(block, two, 2, text("bankkv" "\xff\xff\xff\xffkv")));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_fork_write(block, &nameless, 1, text("kv")));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_fork_write(block, &removal_with_value, 1, text("bankkv")));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_fork_write(block, NULL, 1, NONE));
    OK(memiavl_fork_write(block, NULL, 0, NONE));

    MemiavlBytes value;
    OK(memiavl_fork_get(block, text("bank"), text("k"), &value));
    CHECK(value.data == NULL);
    memiavl_fork_free(block);
}

static void null_is_an_error(MemiavlDb *db) {
    MemiavlView *view = NULL;
    MemiavlBytes value;
    size_t count;
    FAILS(MEMIAVL_CODE_INVALID, memiavl_db_view(NULL, &view));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_db_view(db, NULL));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_db_commit(db, next_block(db), NULL));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_fork_merge(NULL, next_block(db)));
    CHECK(view == NULL);
    OK(memiavl_db_view(db, &view));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_view_get(view, text("bank"), (MemiavlBytes){NULL, 3}, &value));
    MemiavlRange all = {NONE, NONE, false};
    FAILS(MEMIAVL_CODE_INVALID, memiavl_view_scan(view, text("bank"), all, NULL, 1, &count));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_view_export(view, NULL, NULL));
    memiavl_view_free(view);
    memiavl_view_free(NULL);
    memiavl_fork_free(NULL);
    OK(memiavl_db_close(NULL));
    CHECK(!memiavl_next_event(NULL));
}

static void follower_sees_a_merged_transaction(MemiavlDb *db) {
    MemiavlDb *follower;
    OK(memiavl_db_open(text("state.db"), NONE, MEMIAVL_OPEN_READ_ONLY, &follower));
    MemiavlFork *block = next_block(db), *stale = next_block(db), *transaction;
    OK(memiavl_fork_fork(block, &transaction));
    OK(set_dave(transaction));
    OK(memiavl_fork_merge(block, transaction));

    MemiavlPair pair;
    size_t count;
    OK(memiavl_fork_scan(block, text("bank"), (MemiavlRange){text("c"), NONE, false}, &pair, 1, &count));
    CHECK(count == 1 && is(pair.key, "dave"));
    MemiavlCommit commit, seen;
    OK(memiavl_db_commit(db, block, &commit));
    FAILS(MEMIAVL_CODE_STALE_FORK, memiavl_db_commit(db, stale, &seen));
    OK(memiavl_db_sync(db));

    MemiavlView *view;
    OK(memiavl_db_catch_up(follower));
    OK(memiavl_db_view(follower, &view));
    OK(memiavl_view_info(view, &seen));
    CHECK(seen.version == 6 && same(seen.app_hash, commit.app_hash));
    memiavl_view_free(view);
    OK(memiavl_db_close(follower));
}

static bool write_file(void *file, MemiavlBytes bytes) {
    return fwrite(bytes.data, 1, bytes.len, file) == bytes.len;
}

static ptrdiff_t read_file(void *file, uint8_t *buffer, size_t capacity) {
    size_t count = fread(buffer, 1, capacity, file);
    return ferror(file) ? -1 : (ptrdiff_t)count;
}

static void export_imports_to_the_same_hash(const MemiavlView *view, MemiavlCommit first) {
    FILE *file = fopen("stream", "w+b");
    CHECK(file != NULL);
    OK(memiavl_view_export(view, write_file, file));
    MemiavlCommit copy;
    MemiavlHash wrong = {{0}};
    rewind(file);
    FAILS(MEMIAVL_CODE_APP_HASH_MISMATCH, memiavl_import(text("copy.db"), NONE, 5, &wrong, read_file, file, &copy));
    rewind(file);
    OK(memiavl_import(text("copy.db"), NONE, 5, NULL, read_file, file, &copy));
    CHECK(copy.version == 5 && same(copy.app_hash, first.app_hash));
    fclose(file);
}

static void node_streams_give_the_roots_that_writes_do(void) {
    // A leaf of version 1, and then one of version 2, with the key "k" and the value "v".
    const uint8_t leaves[2][6] = {{1, 1, 1, 'k', 1, 'v'}, {1, 2, 1, 'k', 1, 'v'}};
    MemiavlChange set = {.store_len = 4, .key_len = 1, .value_len = 1};
    MemiavlHash roots[2];
    MemiavlCommit commits[2], copied;
    MemiavlDb *db;
    MemiavlView *view;
    MemiavlFork *block;
    OK(memiavl_db_open(text("written.db"), NONE, MEMIAVL_OPEN_CREATE_IF_MISSING, &db));
    for (int i = 0; i < 2; i++) {
        OK(memiavl_db_view(db, &view));
        OK(memiavl_view_fork(view, &block));
        memiavl_view_free(view);
        if (i == 0) OK(memiavl_fork_add_store(block, text("bank")));
        OK(memiavl_fork_write(block, &set, 1, text("bankkv")));
        OK(memiavl_fork_root_hash(block, text("bank"), &roots[i]));
        OK(memiavl_db_commit(db, block, &commits[i]));
    }
    OK(memiavl_db_close(db));

    MemiavlStoreImport *import;
    FILE *file = tmpfile();
    CHECK(file && fwrite(leaves[0], 6, 1, file) == 1);
    rewind(file);
    OK(memiavl_store_import_begin(text("nodes.db"), NONE, 1, &import));
    OK(memiavl_store_import_add(import, text("bank"), roots[0], read_file, file));
    memiavl_store_import_free(import);
    // The file is at its end, so this store can only be the one that was kept.
    OK(memiavl_store_import_begin(text("nodes.db"), NONE, 1, &import));
    OK(memiavl_store_import_add(import, text("bank"), roots[0], read_file, file));
    OK(memiavl_store_import_set_time(import, (MemiavlTime){7, 8, true}));
    OK(memiavl_store_import_finish(import, commits[0].app_hash));
    fclose(file);

    bool has_shape;
    MemiavlBytes next = {leaves[1], 6};
    OK(memiavl_db_open(text("nodes.db"), NONE, 0, &db));
    OK(memiavl_db_view(db, &view));
    MemiavlTime stored;
    OK(memiavl_view_time(view, &stored));
    CHECK(stored.is_set && stored.seconds == 7 && stored.nanos == 8);
    OK(memiavl_view_fork(view, &block));
    memiavl_view_free(view);
    FAILS(MEMIAVL_CODE_CORRUPT, memiavl_fork_set_nodes(block, text("bank"), next, roots[0], &has_shape));
    OK(memiavl_fork_set_nodes(block, text("bank"), next, roots[1], &has_shape));
    OK(memiavl_db_commit(db, block, &copied));
    CHECK(!has_shape && same(copied.app_hash, commits[1].app_hash));
    OK(memiavl_db_close(db));
}

static void events_tell_of_the_rollback(void) {
    bool told = false;
    for (MemiavlEvent event; memiavl_next_event(&event); memiavl_buffer_free(event.text)) {
        MemiavlBytes line = {event.text.data, event.text.len};
        told |= event.kind == MEMIAVL_EVENT_KIND_INFO && is(line, "rolled back version=5");
    }
    CHECK(told);
}

int main(void) {
    MemiavlEvent event;
    CHECK(!memiavl_next_event(&event));

    MemiavlDb *db, *other;
    MemiavlBytes dir = text("state.db");
    bool exists;
    FAILS(MEMIAVL_CODE_NOT_FOUND, memiavl_db_open(dir, NONE, 0, &db));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_db_open(dir, NONE, 64, &db));
    FAILS(MEMIAVL_CODE_INVALID, memiavl_db_open(NONE, NONE, MEMIAVL_OPEN_CREATE_IF_MISSING, &db));
    OK(memiavl_db_exists(dir, &exists));
    CHECK(!exists);
    OK(memiavl_db_open(dir, text("keep-recent = 3"), MEMIAVL_OPEN_CREATE_IF_MISSING, &db));
    FAILS(MEMIAVL_CODE_LOCKED, memiavl_db_open(dir, NONE, 0, &other));
    OK(memiavl_db_set_initial_version(db, 5));

    MemiavlCommit first = first_block_commits_what_it_proposed(db);
    refused_write_changes_nothing(db);
    null_is_an_error(db);
    follower_sees_a_merged_transaction(db);
    FAILS(MEMIAVL_CODE_INVALID, memiavl_db_snapshot(db, 3));
    OK(memiavl_db_snapshot(db, MEMIAVL_SNAPSHOT_FULL));
    uint64_t pruned = 1;
    OK(memiavl_db_prune(db, &pruned));
    CHECK(pruned == 0);
    OK(memiavl_db_rollback(db, 5));
    events_tell_of_the_rollback();

    MemiavlView *view, *clone;
    MemiavlBuffer problems;
    uint32_t earliest;
    size_t live;
    FAILS(MEMIAVL_CODE_VERSION_UNAVAILABLE, memiavl_db_view_at(db, 6, &view));
    OK(memiavl_db_earliest_version(db, &earliest));
    OK(memiavl_db_problems(db, &problems));
    OK(memiavl_db_view(db, &view));
    OK(memiavl_view_clone(view, &clone));
    memiavl_view_free(view);
    OK(memiavl_db_live_views(db, &live));
    CHECK(earliest == 5 && problems.data == NULL && live == 1);
    OK(memiavl_db_close(db));

    view_holds_the_first_block(clone);
    export_imports_to_the_same_hash(clone, first);
    memiavl_view_free(clone);
    node_streams_give_the_roots_that_writes_do();
    puts("ok  the C API");
    return 0;
}
