//! Charts as SVG. A mark is the median of its seeds, and its whisker the 95% interval of their mean.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use crate::Sample;

const SIZE: (u32, u32) = (860, 420);
const LEGEND_HEIGHT: u32 = 34;
const FONT: (&str, u32) = ("sans-serif", 17);
const INK: RGBColor = RGBColor(40, 44, 50);
/// Okabe and Ito's colours, which stay apart for colour-blind readers, and a grey.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(150, 150, 150),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
];

#[derive(Clone, Debug)]
pub struct Chart {
    /// Fit for a file's name.
    pub name: String,
    pub caption: String,
    pub x_label: &'static str,
    pub y_label: &'static str,
    pub across: Across,
    pub series: Vec<Series>,
}

/// What lies along the horizontal axis. Each series has one sample for each of these.
#[derive(Clone, Debug)]
pub enum Across {
    /// Lines over a scale.
    Numbers(Vec<f64>),
    /// Lines over evenly spaced names.
    Steps(Vec<String>),
    /// Bars side by side.
    Groups(Vec<String>),
}

#[derive(Clone, Debug)]
pub struct Series {
    pub name: String,
    /// One whose median is infinite is left out.
    pub samples: Vec<Sample>,
}

impl Series {
    pub fn new(name: impl Into<String>, samples: impl IntoIterator<Item = Sample>) -> Self {
        Self { name: name.into(), samples: samples.into_iter().collect() }
    }

    /// Figures that owe nothing to chance.
    pub fn exact(name: impl Into<String>, figures: impl IntoIterator<Item = f64>) -> Self {
        Self::new(name, figures.into_iter().map(|figure| Sample::from_iter([figure])))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a chart could not be drawn: {0}")]
pub struct ChartError(#[from] DrawingAreaErrorKind<std::io::Error>);

type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

impl Chart {
    pub fn to_svg(&self) -> Result<String, ChartError> {
        let mut svg = String::new();
        {
            let page = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            page.fill(&WHITE)?;
            let (legend, body) = page.split_vertically(LEGEND_HEIGHT);
            self.draw_legend(&legend)?;
            self.draw_body(&body)?;
            page.present()?;
        }
        Ok(svg)
    }

    fn draw_legend(&self, strip: &DrawingArea<SVGBackend<'_>, Shift>) -> Result<(), ChartError> {
        let mut left = 72;
        for (series, colour) in self.series.iter().zip(COLOURS.iter().cycle()) {
            strip.draw(&Rectangle::new([(left, 13), (left + 14, 27)], colour.filled()))?;
            strip.draw(&Text::new(series.name.as_str(), (left + 20, 14), FONT.into_font().color(&INK)))?;
            left += 42 + 7 * series.name.chars().count() as i32;
        }
        Ok(())
    }

    fn draw_body(&self, body: &DrawingArea<SVGBackend<'_>, Shift>) -> Result<(), ChartError> {
        let (places, names, across) = match &self.across {
            Across::Numbers(numbers) => {
                (numbers.clone(), None, 0.0..numbers.iter().copied().fold(1e-9, f64::max) * 1.03)
            }
            Across::Steps(names) | Across::Groups(names) => {
                let places = (0..names.len()).map(|place| place as f64).collect();
                (places, Some(names), -0.5..names.len() as f64 - 0.5)
            }
        };
        let x_text = |x: &f64| match names {
            Some(names) if x.fract() == 0.0 => names.get(*x as usize).cloned().unwrap_or_default(),
            Some(_) => String::new(),
            None => tick(x),
        };

        let mut builder = ChartBuilder::on(body);
        builder.margin(8).margin_right(20).x_label_area_size(50).y_label_area_size(64);
        let mut plot = builder.build_cartesian_2d(across, self.heights())?;
        plot.configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(227, 230, 234))
            .label_style(FONT.into_font().color(&INK))
            .x_labels(names.map_or(10, |names| names.len() + 1))
            .y_labels(9)
            .x_label_formatter(&x_text)
            .y_label_formatter(&tick)
            .x_desc(self.x_label)
            .y_desc(self.y_label)
            .draw()?;

        (0..self.series.len()).try_for_each(|index| self.draw_series(&mut plot, index, &places))
    }

    fn draw_series(&self, plot: &mut Plot<'_, '_>, index: usize, places: &[f64]) -> Result<(), ChartError> {
        let colour = COLOURS[index % COLOURS.len()];
        let are_bars = matches!(self.across, Across::Groups(_));
        let width = 0.8 / self.series.len() as f64;
        let offset = if are_bars { (index as f64 + 0.5) * width - 0.4 } else { 0.0 };
        let marks = places.iter().map(|place| place + offset).zip(&self.series[index].samples);
        let marks = marks.filter(|(_, sample)| sample.median().is_finite());

        let points = marks.clone().map(|(x, sample)| (x, sample.median()));
        if are_bars {
            let bar =
                |(x, y)| Rectangle::new([(x - width * 0.46, 0.0), (x + width * 0.46, y)], colour.filled());
            plot.draw_series(points.map(bar))?;
        } else {
            plot.draw_series(LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3))?;
        }

        let ink = if are_bars { INK } else { colour };
        let whiskers = marks.filter_map(|(x, sample)| {
            let (low, high) = sample.interval()?;
            Some(ErrorBar::new_vertical(x, low, sample.median().clamp(low, high), high, ink, 5))
        });
        plot.draw_series(whiskers)?;
        Ok(())
    }

    /// Bars stand on zero. Lines get the range that they need.
    fn heights(&self) -> Range<f64> {
        let samples = self.series.iter().flat_map(|series| &series.samples);
        let figures = samples.flat_map(|sample| {
            let (low, high) = sample.interval().unwrap_or((f64::NAN, f64::NAN));
            [sample.median(), low, high]
        });
        let finite = figures.filter(|figure| figure.is_finite());
        let high = finite.clone().fold(1e-9, f64::max);
        let low = if matches!(self.across, Across::Groups(_)) { 0.0 } else { finite.fold(high, f64::min) };

        let margin = (high - low).max(high / 100.0) / 20.0;
        (low - margin).max(0.0)..high + margin
    }
}

fn tick(value: &f64) -> String {
    ((value * 1e6).round() / 1e6).to_string()
}
