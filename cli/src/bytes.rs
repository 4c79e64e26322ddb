//! Keys and values as people type and read them.

use std::fmt::Write;

use anyhow::{Context, Result, bail, ensure};

use crate::terminal::is_printable;

/// Appends the bytes that `text` spells in hex, of either case, with or without `0x`.
pub fn decode_hex_into(text: &str, out: &mut Vec<u8>) -> Result<()> {
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
    let start = out.len();
    ensure!(out.try_reserve(digits.len() / 2).is_ok(), "it does not fit in memory");
    out.resize(start + digits.len() / 2, 0);
    if const_hex::decode_to_slice(text, &mut out[start..]).is_ok() {
        return Ok(());
    }
    let shown: String = text.chars().take(40).collect();
    let Some(stray) = digits.chars().find(|c| !c.is_ascii_hexdigit()) else {
        bail!("{shown:?} has an odd number of hex digits");
    };
    let like_base64 = text.len().is_multiple_of(4)
        && text
            .trim_end_matches('=')
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "+/".contains(c));
    bail!(
        "{shown:?} is not hex: it has {stray:?}{}",
        if like_base64 { "; if it is base64, convert it to hex" } else { "" }
    )
}

pub fn decode_hex(text: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    decode_hex_into(text, &mut bytes).map(|()| bytes)
}

pub fn hex(bytes: &[u8]) -> String {
    const_hex::encode(bytes)
}

/// How keys are spelled on the command line and in results.
#[derive(clap::Args, Clone, Copy)]
pub struct KeyFormat {
    /// Read and show keys as UTF-8, with \xNN for other bytes, instead of hex
    #[arg(long)]
    text: bool,
}

impl KeyFormat {
    pub fn parse_key(self, typed: &str) -> Result<Vec<u8>> {
        if self.text {
            unescape(typed)
        } else {
            decode_hex(typed).context("keys are hex unless you add --text")
        }
    }

    pub fn show_key(self, key: &[u8]) -> String {
        if self.text { escape(key) } else { hex(key) }
    }
}

/// Printable UTF-8 as it is, and every other byte as `\xNN`.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    let spell_out = |text: &mut String, bytes: &[u8]| {
        bytes.iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"))
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => text.push_str("\\\\"),
                _ if is_printable(c) => text.push(c),
                _ => spell_out(&mut text, c.to_string().as_bytes()),
            }
        }
        spell_out(&mut text, chunk.invalid());
    }
    text
}

fn unescape(typed: &str) -> Result<Vec<u8>> {
    let (mut bytes, mut rest) = (Vec::new(), typed);
    while let Some((plain, escaped)) = rest.split_once('\\') {
        bytes.extend(plain.as_bytes());
        let digits = escaped.strip_prefix('x').and_then(|digits| digits.get(..2));
        let (byte, len) = match digits.and_then(|digits| const_hex::decode_to_array(digits).ok()) {
            Some([byte]) => (byte, 3),
            None if escaped.starts_with('\\') => (b'\\', 1),
            None => bail!("{typed:?} has a backslash that starts neither \\xNN nor \\\\"),
        };
        bytes.push(byte);
        rest = &escaped[len..];
    }
    bytes.extend(rest.as_bytes());
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shown_keys_can_be_typed_back() {
        let key = [b"a\\b \x1b[2J\xff\0", "é\u{202e}".as_bytes()].concat();
        assert_eq!(escape(&key), r"a\\b \x1b[2J\xff\x00é\xe2\x80\xae");
        assert_eq!(unescape(&escape(&key)).unwrap(), key);
    }

    #[test]
    fn hex_takes_either_case_and_one_prefix() {
        assert_eq!(decode_hex("0XaB01").unwrap(), [0xab, 1]);
        assert_eq!(decode_hex("0x").unwrap(), [0u8; 0]);
        for bad in ["0x0xab", "abc", "a", "zz", "é"] {
            assert!(decode_hex(bad).is_err(), "{bad}");
        }
    }
}
