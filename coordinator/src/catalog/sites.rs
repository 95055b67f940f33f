//! The catalog's pins, and the rules of each site's line.

use std::collections::BTreeMap;

use matinee_model::MemberName;
use matinee_proto::{Failure, internal, v1};

#[derive(Default)]
pub struct Sites {
    /// Deadlines, by node and prefix. `None` stands for every node.
    pins: BTreeMap<(Option<MemberName>, String), Option<i64>>,
    lines: BTreeMap<MemberName, v1::LineRules>,
    /// Rises with each change, so that the leader need not compare them all. It is not stored.
    pub revision: u64,
}

impl Sites {
    pub fn pins(&self) -> impl ExactSizeIterator<Item = internal::PinRecord> {
        self.pins.iter().map(pin_record)
    }

    pub fn lines(&self) -> impl Iterator<Item = internal::LineRecord> {
        let record = |(node, rules): (&MemberName, &v1::LineRules)| internal::LineRecord {
            node: node.to_string(),
            rules: Some(rules.clone()),
        };
        self.lines.iter().map(record)
    }

    pub fn line_of(&self, node: &MemberName) -> Option<&v1::LineRules> {
        self.lines.get(node)
    }

    /// A node's own pin of a prefix takes the place of the one for every node.
    pub fn rules_of(&self, node: &MemberName) -> internal::SiteRules {
        let pins_at = |node: Option<MemberName>| {
            self.pins.range((node.clone(), String::new())..).take_while(move |((own, _), _)| *own == node)
        };
        let pins = pins_at(None).chain(pins_at(Some(node.clone()))).map(|pin| (&pin.0.1, pin_record(pin)));
        let pins = BTreeMap::from_iter(pins).into_values().collect();
        internal::SiteRules { line: self.lines.get(node).cloned(), pins }
    }

    pub(super) fn change_pins(&mut self, change: internal::PinChange) -> Result<(), Failure> {
        let key = |pin: &internal::PinRecord| {
            let node =
                Some(&pin.node).filter(|node| !node.is_empty()).map(|node| node.parse()).transpose()?;
            Ok::<_, Failure>((node, pin.prefix.clone()))
        };
        self.revision += 1;
        for pin in &change.removed {
            self.pins.remove(&key(pin)?);
        }
        for pin in &change.added {
            self.pins.insert(key(pin)?, pin.by_unix_s);
        }
        Ok(())
    }

    pub(super) fn set_line(&mut self, record: internal::LineRecord) -> Result<(), Failure> {
        let (node, mut changes) = (record.node.parse()?, record.rules.unwrap_or_default());
        let mut rules = self.lines.remove(&node).unwrap_or_default();
        for ((_, rule), (_, change)) in rules.each_mut().into_iter().zip(changes.each_mut()) {
            *rule = change.take().or(rule.take()).filter(|text| !text.is_empty());
        }
        self.lines.extend((rules != v1::LineRules::default()).then_some((node, rules)));
        self.revision += 1;
        Ok(())
    }

    pub(super) fn forget(&mut self, node: &MemberName) {
        self.pins.retain(|(own, _), _| own.as_ref() != Some(node));
        self.lines.remove(node);
        self.revision += 1;
    }

    pub(super) fn load(&mut self, head: &internal::CatalogHead) -> Result<(), Failure> {
        *self = Self { revision: self.revision, ..Self::default() };
        self.change_pins(internal::PinChange { removed: Vec::new(), added: head.pins.clone() })?;
        head.lines.iter().try_for_each(|line| self.set_line(line.clone()))
    }
}

fn pin_record(
    ((node, prefix), &by_unix_s): (&(Option<MemberName>, String), &Option<i64>),
) -> internal::PinRecord {
    let node = node.as_ref().map(ToString::to_string).unwrap_or_default();
    internal::PinRecord { prefix: prefix.clone(), node, by_unix_s }
}
