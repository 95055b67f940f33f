//! A server's flags from `MATINEE_*` variables and from a TOML file, in that order after the command line.
//!
//! Both are turned into flags, so each setting is declared, checked and documented in one place.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command};

use crate::exit::wrong_usage;

pub const HELP: &str = "Every flag can also be a variable, such as MATINEE_STORAGE, or a key in the --config file, \
                        such as storage = \"2TB\". Flags come first, then variables, then the file.";

/// Adds to `words` whatever they leave out and the variables or the file say.
pub fn complete(mut command: Command, mut words: Vec<OsString>) -> anyhow::Result<Vec<OsString>> {
    command = command.ignore_errors(true);
    command.build();
    let Ok(matches) = command.clone().try_get_matches_from(&words) else { return Ok(words) };
    let Some((name, given)) = matches.subcommand() else { return Ok(words) };
    let Some(server) =
        command.find_subcommand(name).filter(|command| flags(command).any(|(flag, _)| flag == "config"))
    else {
        return Ok(words);
    };

    let path = given.get_one::<PathBuf>("config").cloned().or_else(|| variable("config").map(PathBuf::from));
    let file = path.map(|path| read_keys(&path, server)).transpose()?.unwrap_or_default();

    let mut added = Vec::new();
    for (flag, argument) in flags(server) {
        if given.value_source(argument.get_id().as_str()) == Some(ValueSource::CommandLine) {
            continue;
        }
        let in_file = || file.iter().find(|(key, _)| key == flag).map(|(_, values)| values.clone());
        for value in values_in_variable(flag, argument).or_else(in_file).unwrap_or_default() {
            added.extend(as_flag(flag, argument, value)?);
        }
    }
    let end_of_flags = words.iter().position(|word| word == "--").unwrap_or(words.len());
    words.splice(end_of_flags..end_of_flags, added);
    Ok(words)
}

/// Reads text as editors save it, in UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {path:?}"))?;
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    anyhow::ensure!(!is_malformed, "{path:?} is not text; save it as UTF-8");
    Ok(text.into_owned())
}

fn flags(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    let named = command.get_arguments().filter_map(|argument| Some((argument.get_long()?, argument)));
    named.filter(|(flag, _)| !matches!(*flag, "check" | "give-up-majority" | "help" | "json" | "server"))
}

fn variable(flag: &str) -> Option<OsString> {
    std::env::var_os(format!("MATINEE_{}", flag.to_uppercase().replace('-', "_")))
        .filter(|value| !value.is_empty())
}

/// A flag that may be repeated takes a list with commas.
fn values_in_variable(flag: &str, argument: &Arg) -> Option<Vec<OsString>> {
    let value = variable(flag)?;
    Some(match (argument.get_action(), value.to_str()) {
        (ArgAction::Append, Some(list)) => list.split(',').map(|item| item.trim().into()).collect(),
        _ => vec![value],
    })
}

fn read_keys(path: &Path, server: &Command) -> anyhow::Result<Vec<(String, Vec<OsString>)>> {
    let text = read_text(path)?;
    let table: toml::Table = text.parse().map_err(|cause: toml::de::Error| {
        let line = 1 + cause
            .span()
            .map_or(0, |span| text.bytes().take(span.start).filter(|&byte| byte == b'\n').count());
        wrong_usage(format!("{path:?}, line {line}: {}", cause.message().trim_end()))
    })?;

    let mut keys: Vec<(String, Vec<OsString>)> = Vec::new();
    for (key, value) in table {
        let flag = key.replace('_', "-");
        let wrong = |problem: &str| wrong_usage(format!("{path:?}: the key {key:?} {problem}"));
        let known: Vec<_> = flags(server)
            .filter(|(flag, argument)| *flag != "config" && !argument.is_hide_set())
            .map(|(flag, _)| flag)
            .collect();
        if !known.contains(&flag.as_str()) {
            return Err(wrong(&format!("is not known; the keys are {}", known.join(", "))));
        }
        if keys.iter().any(|(other, _)| *other == flag) {
            return Err(wrong("is there twice"));
        }

        let items = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
        let values = items.iter().map(|item| match item {
            toml::Value::String(text) => Ok(text.into()),
            toml::Value::Integer(number) => Ok(number.to_string().into()),
            toml::Value::Boolean(switch) => Ok(switch.to_string().into()),
            _ => Err(wrong("needs text in quotes, or a list of such")),
        });
        keys.push((flag, values.collect::<Result<_, _>>()?));
    }
    Ok(keys)
}

fn as_flag(flag: &str, argument: &Arg, value: OsString) -> anyhow::Result<Option<OsString>> {
    let mut word = OsString::from(format!("--{flag}"));
    if argument.get_action().takes_values() {
        word.extend(["=".as_ref(), value.as_os_str()]);
        return Ok(Some(word));
    }
    match value.to_ascii_lowercase().to_str() {
        Some("true" | "yes" | "1") => Ok(Some(word)),
        Some("false" | "no" | "0") => Ok(None),
        _ => Err(wrong_usage(format!("{flag} must be true or false, not {value:?}"))),
    }
}
