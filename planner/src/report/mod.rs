//! Results for people to look at: sections of text, tables and charts, as one self-contained page.

mod chart;
mod html;
mod table;

pub use chart::{Across, Chart, ChartError, Series};
pub use table::Table;

#[derive(Clone, Debug)]
pub struct Report {
    pub title: String,
    pub sections: Vec<Section>,
}

#[derive(Clone, Debug)]
pub struct Section {
    pub heading: String,
    pub blocks: Vec<Block>,
}

/// All text is plain: nothing in it is taken for markup.
#[derive(Clone, Debug)]
pub enum Block {
    Text(String),
    Table(Table),
    Chart(Chart),
}

/// Is told of each piece of a long job as it begins.
pub type Progress<'a> = &'a (dyn Fn(&str) + Sync);

impl Report {
    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.sections.iter().flat_map(|section| &section.blocks)
    }
}

impl Section {
    pub fn new(heading: impl Into<String>) -> Self {
        Self { heading: heading.into(), blocks: Vec::new() }
    }

    pub fn text(&mut self, text: impl Into<String>) {
        self.blocks.push(Block::Text(text.into()));
    }

    pub fn table(&mut self, table: Table) {
        self.blocks.push(Block::Table(table));
    }

    pub fn chart(&mut self, chart: Chart) {
        self.blocks.push(Block::Chart(chart));
    }
}
