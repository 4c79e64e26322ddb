//! The plainest IAVL: one allocation for each node, hashed as it is built. It is the referee.

use std::rc::Rc;

use memiavl::{Hash, Store, Version};
use sha2::{Digest, Sha256};

pub struct Node {
    /// The smallest key below.
    first: Vec<u8>,
    version: Version,
    height: u8,
    size: u64,
    hash: [u8; 32],
    content: Content,
}

enum Content {
    Value(Vec<u8>),
    Children(Rc<Node>, Rc<Node>),
}

fn varint(mut value: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value > 127 {
        bytes.push(value as u8 | 128);
        value >>= 7;
    }
    [bytes, vec![value as u8]].concat()
}

fn hash(height: u8, size: u64, version: Version, fields: [&[u8]; 2]) -> [u8; 32] {
    let mut message =
        [height.into(), size, version.into()].map(|number| varint(2 * number)).concat();
    for field in fields {
        message.extend(varint(field.len() as u64));
        message.extend(field);
    }
    Sha256::digest(message).into()
}

fn leaf(key: &[u8], value: &[u8], version: Version) -> Rc<Node> {
    let hash = hash(0, 1, version, [key, &Sha256::digest(value)]);
    Rc::new(Node {
        first: key.into(),
        version,
        height: 0,
        size: 1,
        hash,
        content: Content::Value(value.into()),
    })
}

fn branch(left: &Rc<Node>, right: &Rc<Node>, version: Version) -> Rc<Node> {
    let (height, size) = (left.height.max(right.height) + 1, left.size + right.size);
    let hash = hash(height, size, version, [&left.hash, &right.hash]);
    Rc::new(Node {
        first: left.first.clone(),
        version,
        height,
        size,
        hash,
        content: Content::Children(left.clone(), right.clone()),
    })
}

fn children(node: &Node) -> (&Rc<Node>, &Rc<Node>) {
    let Content::Children(left, right) = &node.content else { unreachable!() };
    (left, right)
}

fn balanced(left: &Rc<Node>, right: &Rc<Node>, v: Version) -> Rc<Node> {
    if left.height > right.height + 1 {
        let (outer, inner) = children(left);
        if outer.height >= inner.height {
            return branch(outer, &branch(inner, right, v), v);
        }
        let (a, b) = children(inner);
        return branch(&branch(outer, a, v), &branch(b, right, v), v);
    }
    if right.height > left.height + 1 {
        let (inner, outer) = children(right);
        if outer.height >= inner.height {
            return branch(&branch(left, inner, v), outer, v);
        }
        let (a, b) = children(inner);
        return branch(&branch(left, a, v), &branch(b, outer, v), v);
    }
    branch(left, right, v)
}

fn set(node: &Rc<Node>, key: &[u8], value: &[u8], v: Version) -> Rc<Node> {
    match &node.content {
        Content::Children(left, right) if *key < *right.first => {
            balanced(&set(left, key, value, v), right, v)
        }
        Content::Children(left, right) => balanced(left, &set(right, key, value, v), v),
        Content::Value(_) if *key < *node.first => branch(&leaf(key, value, v), node, v),
        Content::Value(_) if *key > *node.first => branch(node, &leaf(key, value, v), v),
        Content::Value(_) => leaf(key, value, v),
    }
}

fn remove(node: &Rc<Node>, key: &[u8], v: Version) -> Option<Rc<Node>> {
    let Content::Children(left, right) = &node.content else {
        return (node.first != key).then(|| node.clone());
    };
    let goes_left = *key < *right.first;
    let (searched, other) = if goes_left { (left, right) } else { (right, left) };
    Some(match remove(searched, key, v) {
        None => other.clone(),
        Some(same) if Rc::ptr_eq(&same, searched) => node.clone(),
        Some(rest) if goes_left => balanced(&rest, other, v),
        Some(rest) => balanced(other, &rest, v),
    })
}

/// Key, value, version, height and hash.
type Exported<'a> = (&'a [u8], Option<&'a [u8]>, Version, u8, Hash);

fn export<'a>(node: &'a Node, out: &mut Vec<Exported<'a>>) {
    let (key, value) = match &node.content {
        Content::Value(value) => (&node.first, Some(&value[..])),
        Content::Children(left, right) => {
            export(left, out);
            export(right, out);
            (&right.first, None)
        }
    };
    out.push((key, value, node.version, node.height, node.hash.into()));
}

/// One node of a node stream. `kind` is 0 for a kept subtree, and else the height plus 1.
pub fn stream_node(kind: u8, number: u64, fields: &[&[u8]]) -> Vec<u8> {
    let fields = fields.iter().flat_map(|field| [varint(field.len() as u64), field.to_vec()]);
    [vec![kind], varint(number)].into_iter().chain(fields).flatten().collect()
}

fn has(tree: &Rc<Node>, node: &Rc<Node>) -> bool {
    Rc::ptr_eq(tree, node)
        || match &tree.content {
            Content::Children(left, right) if node.first < right.first => has(left, node),
            Content::Children(_, right) => has(right, node),
            Content::Value(_) => false,
        }
}

fn stream(node: &Rc<Node>, old: &Tree) -> Vec<u8> {
    let version = node.version.into();
    match &node.content {
        _ if old.0.as_ref().is_some_and(|old| has(old, node)) => {
            stream_node(0, node.size, &[&node.first])
        }
        Content::Value(value) => stream_node(1, version, &[&node.first, value]),
        Content::Children(left, right) => {
            let own = stream_node(node.height + 1, version, &[&right.first]);
            [stream(left, old), stream(right, old), own].concat()
        }
    }
}

#[derive(Clone, Default)]
pub struct Tree(Option<Rc<Node>>);

impl Tree {
    /// Sets the key, or for `None` removes it.
    pub fn write(&mut self, key: &[u8], value: Option<&[u8]>, version: Version) {
        self.0 = match (&self.0, value) {
            (Some(root), Some(value)) => Some(set(root, key, value, version)),
            (Some(root), None) => remove(root, key, version),
            (None, value) => value.map(|value| leaf(key, value, version)),
        };
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let mut node = self.0.as_ref()?;
        loop {
            match &node.content {
                Content::Value(value) => return (node.first == key).then_some(value),
                Content::Children(left, right) if *key < *right.first => node = left,
                Content::Children(_, right) => node = right,
            }
        }
    }

    /// The first so many pairs from `key` on or, in reverse, below it.
    pub fn nearest(&self, key: &[u8], reverse: bool, count: usize) -> Vec<(&[u8], &[u8])> {
        let (mut ahead, mut found) = (Vec::from_iter(&self.0), Vec::new());
        while let Some(node) = ahead.pop().filter(|_| found.len() < count) {
            match &node.content {
                Content::Value(value) if (*node.first < *key) == reverse => {
                    found.push((&node.first[..], &value[..]))
                }
                Content::Value(_) => {}
                Content::Children(left, right) => match (reverse, *right.first < *key) {
                    (false, true) => ahead.push(right),
                    (false, false) => ahead.extend([right, left]),
                    (true, true) => ahead.extend([left, right]),
                    (true, false) => ahead.push(left),
                },
            }
        }
        found
    }

    pub fn keys(&self) -> Vec<Vec<u8>> {
        let mut nodes = Vec::new();
        self.0.iter().for_each(|root| export(root, &mut nodes));
        nodes.iter().filter(|node| node.1.is_some()).map(|node| node.0.to_vec()).collect()
    }

    /// The node stream that leads from `old` to this tree.
    pub fn nodes_after(&self, old: &Self) -> Vec<u8> {
        self.0.as_ref().map(|root| stream(root, old)).unwrap_or_default()
    }

    pub fn root_hash(&self) -> Hash {
        self.0.as_ref().map_or(Sha256::digest([]).into(), |root| root.hash).into()
    }

    /// Compares every node, and finds every pair by key and by index.
    pub fn assert_same(&self, store: Store<'_>) {
        assert_eq!(store.root_hash(), self.root_hash(), "{store:?}");
        let mut expected = Vec::new();
        self.0.iter().for_each(|root| export(root, &mut expected));
        let exported = store.export().map(|node| {
            node.map(|node| (node.key, node.value, node.version, node.height, node.hash)).unwrap()
        });
        assert!(exported.eq(expected.iter().copied()), "{store:?}");

        let pairs: Vec<_> = expected.iter().filter_map(|node| Some((node.0, node.1?))).collect();
        assert!(store.iter().map(Result::unwrap).eq(pairs.iter().copied()));
        for (index, &(key, value)) in (0..).zip(&pairs) {
            assert_eq!(store.get(key).unwrap(), Some(value));
            assert_eq!(store.index_of(key).unwrap(), index);
            assert_eq!(store.get_by_index(index).unwrap(), Some((key, value)));
        }
        assert_eq!(store.get_by_index(pairs.len() as u64).unwrap(), None);
    }
}

/// Of one or more stores, sorted by name.
pub fn app_hash(stores: &[(&String, &Hash)]) -> [u8; 32] {
    if let [(name, root)] = stores {
        let item =
            [&[0][..], &varint(name.len() as u64), name.as_bytes(), &[32], &Sha256::digest(root)]
                .concat();
        return Sha256::digest(item).into();
    }
    let (left, right) = stores.split_at(stores.len().next_power_of_two() / 2);
    Sha256::digest([&[1][..], &app_hash(left), &app_hash(right)].concat()).into()
}

/// Keys that share prefixes of many lengths, are prefixes of each other, and end in zeros.
pub fn awkward_key(number: u16) -> Vec<u8> {
    let [family, rest] = [number % 8, number / 8];
    let prefix = [0, 1, 7, 8, 22, 23, 251, 300][usize::from(family)];
    let digits = [rest % 3, rest / 3 % 3, rest / 9 % 3, rest / 27]
        .map(|digit| [0, 1, 255][usize::from(digit % 3)]);
    let filler = vec![5; usize::from(rest % 2) * 9];
    [
        &vec![7; prefix],
        &digits[..usize::from(rest % 5).min(2)],
        &filler,
        &digits[..usize::from(rest % 7).min(4)],
    ]
    .concat()
}
