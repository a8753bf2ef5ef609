//! The export format, written and read back: one JSON object a record, exact for any bytes.

use std::io::{self, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::Row;
use super::error::BadInput;
use super::json;
use super::lines::Line;

/// Writes one record as a line of JSON. It makes many small writes, so `out` should be buffered.
pub fn write_record(out: &mut impl Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    out.write_all(b"{\"key")?;
    write_part(out, key)?;
    out.write_all(b", \"value")?;
    write_part(out, value)?;
    out.write_all(b"}\n")
}

/// Writes the end of a field's name, which depends on the bytes, and then the bytes.
fn write_part(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    match str::from_utf8(bytes) {
        Ok(text) => {
            out.write_all(b"\": ")?;
            Ok(serde_json::to_writer(out, text)?)
        }
        Err(_) => write!(out, "_base64\": \"{}\"", STANDARD.encode(bytes)),
    }
}

pub fn row(line: &Line) -> Result<Row, BadInput> {
    let record = parse(json::object_text(line));
    let (key, value) = record.map_err(|cause| BadInput::new(line.number, cause))?;
    Ok(Row {
        line: line.number,
        key,
        value,
    })
}

fn parse(text: &str) -> Result<(Vec<u8>, Vec<u8>), String> {
    let (mut key, mut value, mut fields) = (None, None, 0_usize);
    json::each_field(text, |name, json| {
        fields += 1;
        match name {
            "key" => key = Some(from_text("key", json)),
            "value" => value = Some(from_text("value", json)),
            "key_base64" => key = Some(from_base64("key_base64", json)),
            "value_base64" => value = Some(from_base64("value_base64", json)),
            _ => {}
        }
    })?;
    match (key, value, fields) {
        (Some(key), Some(value), 2) => Ok((key?, value?)),
        _ => Err(format!(
            "expected one \"key\" and one \"value\", as `dds export` writes them; \
             for other JSON pass --key FIELD; the fields are {}",
            json::field_list(text)
        )),
    }
}

fn from_text(name: &str, json: &str) -> Result<Vec<u8>, String> {
    match json::string(name, json) {
        Ok(text) => Ok(text.into_owned().into_bytes()),
        Err(cause) => Err(format!("{cause}; to store whole lines pass --key FIELD")),
    }
}

fn from_base64(name: &str, json: &str) -> Result<Vec<u8>, String> {
    let bytes = STANDARD.decode(json::string(name, json)?.as_bytes());
    bytes.map_err(|_| format!("the field \"{name}\" is not valid base64"))
}
