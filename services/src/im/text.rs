//! What users type, checked once, so that no network has to trust it.

use super::denial::Denial;

pub const NAME_BYTES: usize = 30;
pub const TEXT_BYTES: usize = 4000;
const ADDRESS_BYTES: usize = 254;

/// A name is an IRC nickname, in lower case.
pub fn name(typed: &str) -> Result<String, Denial> {
    let may_begin = |c: char| c.is_ascii_alphabetic() || "_[]\\^{}|`".contains(c);
    let may_follow = |c: char| may_begin(c) || c.is_ascii_digit() || c == '-';
    match typed.len() <= NAME_BYTES && typed.starts_with(may_begin) && typed.chars().all(may_follow)
    {
        true => Ok(typed.to_ascii_lowercase()),
        false => Err(Denial::BadName),
    }
}

/// Drops the control characters but line feed and tab: to IRC clients and terminals they are commands.
pub fn message(typed: &str) -> Result<String, Denial> {
    let lines = typed.replace("\r\n", "\n").replace('\r', "\n");
    let text = lines.replace(|c: char| c.is_control() && c != '\n' && c != '\t', "");
    match text.trim_end() {
        "" => Err(Denial::EmptyText),
        text if text.len() > TEXT_BYTES => Err(Denial::LongText),
        text => Ok(text.into()),
    }
}

/// Quoted forms are legal too, but relays disagree on what they mean.
pub fn address(typed: &str) -> Result<lettre::Address, Denial> {
    let is_plain = |c: char| c.is_ascii_graphic() && !"\"<>,;()[]\\".contains(c);
    let plain = Some(typed).filter(|it| it.len() <= ADDRESS_BYTES && it.chars().all(is_plain));
    plain
        .and_then(|it| it.parse().ok())
        .ok_or(Denial::BadAddress)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_nicknames_in_lower_case() {
        assert_eq!(name("[Ada]-2").unwrap(), "[ada]-2");
        for typed in [
            "",
            "2a",
            "-a",
            "#a",
            "a b",
            "a,b",
            "a:",
            "a\n",
            "é",
            &"a".repeat(31),
        ] {
            assert_eq!(name(typed), Err(Denial::BadName), "{typed}");
        }
    }

    #[test]
    fn messages_lose_their_control_characters() {
        let typed = " a\r\nb\rc\t\x01\x1b\0\u{85}é \n";
        assert_eq!(message(typed).unwrap(), " a\nb\nc\té");
        assert_eq!(message(" \x01\n"), Err(Denial::EmptyText));
        assert_eq!(message(&"é".repeat(2000)).unwrap().len(), TEXT_BYTES);
        assert_eq!(message(&"é".repeat(2001)), Err(Denial::LongText));
    }

    #[test]
    fn an_address_is_one_plain_mailbox() {
        assert!(address("a.b+c@example.com").is_ok());
        for typed in [
            "",
            "a",
            "a@",
            "a@b\r\nBcc: c@d",
            "a@b,c@d",
            "\"a>\"@b",
            "a b@c",
        ] {
            assert_eq!(address(typed), Err(Denial::BadAddress), "{typed}");
        }
    }
}
