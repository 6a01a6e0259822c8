//! Streaming a prover's output.

use std::io::{self, Read};

use proofmill_pipeline::json::{
    JsonError, MAX_DEPTH, MAX_FAN_OUT, MAX_FIELD, Sink, compact, field, label, printable, split,
};

/// The compact text, or the error.
pub(crate) fn compacted(reader: impl Read) -> Result<String, String> {
    let mut out = Vec::new();
    compact(reader, &mut out).map_err(|error| error.to_string())?;
    Ok(String::from_utf8(out).expect("only UTF-8 passes"))
}

/// The elements, each followed by a newline, or the error.
pub(crate) fn elements(text: &str) -> Result<String, String> {
    struct Lines(Vec<u8>);
    impl Sink for Lines {
        fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
            self.0.extend(bytes);
            Ok(())
        }
        fn end_element(&mut self) -> io::Result<()> {
            self.write(b"\n")
        }
    }
    let mut lines = Lines(Vec::new());
    let count = split(text.as_bytes(), &mut lines).map_err(|error| error.to_string())?;
    let lines = String::from_utf8(lines.0).expect("only UTF-8 passes");
    assert_eq!(lines.lines().count(), count);
    Ok(lines)
}

#[test]
fn only_whitespace_is_dropped() {
    let big = "115792089237316195423570985008687907853269984665640564039457584007913129639935";
    let text = format!(
        "\u{feff} {{\"z\" : {big},\r\n\t\"a\": [ 1.10E+400, -0, {{ }} ], \"z\": \" é\\u00e9\\/ \"}}\n"
    );
    let expected = format!("{{\"z\":{big},\"a\":[1.10E+400,-0,{{}}],\"z\":\" é\\u00e9\\/ \"}}");
    assert_eq!(compacted(text.as_bytes()), Ok(expected));
}

#[test]
fn errors_name_line_column_and_cause() {
    let cases: [(&[u8], &str); 9] = [
        (b"", "line 1, column 1: expected a JSON value, found the end of the text"),
        (b"{}\r\n{}", "line 2, column 1: expected nothing after the first value, found '{'"),
        (b"[1,\r]", "line 2, column 1: expected a JSON value, found ']'"),
        ("[\"é\" 2]".as_bytes(), "line 1, column 6: expected ',' or ']', found '2'"),
        (b"{'a': 1}", "line 1, column 2: expected a key in double quotes, found '\\''"),
        (b"NaN", "line 1, column 1: expected a JSON value, found 'N'"),
        (b"\x1b[2J", "line 1, column 1: expected a JSON value, found '\\u{1b}'"),
        (b"\"\xed\xa0\x80\"", "line 1, column 2: the text is not valid UTF-8"),
        (b"\"\\u12\"", "line 1, column 6: expected four hexadecimal digits after \\u, found '\"'"),
    ];
    for (text, error) in cases {
        assert_eq!(compacted(text).unwrap_err(), error);
    }
}

#[test]
fn failures_to_read_and_write_are_told_apart() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("broken"))
        }
    }
    assert!(matches!(compact(b"[1, ".chain(Broken), io::sink()), Err(JsonError::Read(_))));
    assert!(matches!(compact(&b"[1, 2]"[..], &mut [0; 2][..]), Err(JsonError::Write(_))));
}

#[test]
fn a_giant_string_is_written_while_it_is_read() {
    // The string never ends, so only a writer that fills up can stop it.
    let endless = b"\"".chain(io::repeat(b'a'));
    assert!(matches!(compact(endless, &mut vec![0; 1 << 20][..]), Err(JsonError::Write(_))));
}

#[test]
fn nesting_is_limited() {
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    assert_eq!(compacted(nested(MAX_DEPTH).as_bytes()), Ok(nested(MAX_DEPTH)));
    let error = "line 1, column 513: arrays and objects nest more than 512 deep";
    assert_eq!(compacted(io::repeat(b'[')).unwrap_err(), error);
    assert_eq!(elements(&nested(MAX_DEPTH + 1)).unwrap_err(), error);
}

#[test]
fn arrays_fan_out() {
    assert_eq!(elements("[ {\"a\": [1, 2]}, \"],\" ,3 ]").unwrap(), "{\"a\":[1,2]}\n\"],\"\n3\n");
    assert_eq!(elements("[ ]").unwrap(), "");
    assert!(elements("{}").unwrap_err().contains("expected an array"));
    assert!(elements("[1] 2").unwrap_err().contains("nothing after"));
    let zeros = |count| format!("[{}]", vec!["0"; count].join(","));
    assert_eq!(elements(&zeros(MAX_FAN_OUT)).unwrap().lines().count(), MAX_FAN_OUT);
    assert!(elements(&zeros(MAX_FAN_OUT + 1)).unwrap_err().contains("more than 100000 elements"));
}

#[test]
fn a_field_is_found_by_its_name_or_dotted_path() {
    for (payload, name, expected) in [
        (r#"{"x": {"a": 1}, "a": [2, 3]}"#, "a", Some("[2,3]")),
        (r#"{"\u0061": "x"}"#, "a", Some("\"x\"")),
        (r#"{"a": {"b": {"c": 1}, "d": 2}, "e": 3}"#, "a.b.c", Some("1")),
        (r#"{"a": {"b": 1}, "a.b": 2}"#, "a.b", Some("2")),
        (r#"{"a": 1, "ab": 2}"#, "a.b", None),
        (r#"[{"a": 1}]"#, "a", None),
    ] {
        assert_eq!(field(payload.as_bytes(), name).unwrap().as_deref(), expected, "{payload}");
    }
    let long = format!(r#"{{"a": "{0}", "{0}": 0, "b": 1}}"#, "x".repeat(MAX_FIELD));
    assert_eq!(field(long.as_bytes(), "b").unwrap().as_deref(), Some("1"));
    assert!(field(long.as_bytes(), "a").unwrap_err().to_string().contains("`a` is longer than"));
}

#[test]
fn all_spellings_of_a_number_give_one_label() {
    for raw in ["10", r#""10""#, r#""0xa""#, r#""0X0A""#, r#""\u00310""#] {
        assert_eq!(label(raw), "10");
    }
    assert_eq!(label(r#""Batch \"A\"""#), "Batch \"A\"");
    assert_eq!(label(&format!("\"0x{}\"", "AB".repeat(32))), format!("0x{}", "ab".repeat(32)));
}

#[test]
fn quoted_text_is_short_and_harmless() {
    assert_eq!(printable("é\x1b[0m\n\u{9b}\u{202e}"), "é\\u{1b}[0m\\n\\u{9b}\\u{202e}");
    assert_eq!(printable(&"é".repeat(81)), "é".repeat(80) + "…");
}
