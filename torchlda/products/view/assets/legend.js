// The list of layers, the colour bar, and the notes on the page.

const COLOUR_TICKS = 6; // gaps between ticks, at most

/** Fill the list of layers, and return each with its sheet, in the order of the list. */
function listLayers(sheets) {
  const choices = [];
  for (const sheet of sheets) {
    const group = Object.assign(append(byId("layer"), "optgroup"), { label: sheet.title });
    for (const layer of sheet.layers) {
      append(group, "option", layer.label).value = choices.length;
      choices.push({ sheet, layer });
    }
  }
  return choices;
}

function showColourBar({ about, units, scale }) {
  const { colours, low, high } = scale;
  byId("layer-about").textContent = units ? `${about} (${units.replace("×", "")})` : about;
  byId("colour-bar").style.background = `linear-gradient(to right, ${colours.join()})`;
  byId("colour-ticks").replaceChildren();
  for (const tick of ticksBetween(low, high, COLOUR_TICKS)) {
    const label = append(byId("colour-ticks"), "span", numberText(tick));
    label.style.left = `${(100 * (tick - low)) / (high - low)}%`;
  }
}

/** Say on the map if it shows a forecast, or if its layer is not of the slider's date. */
function showBanner({ sheet, time }, date, isForecast, eddies) {
  const words = isForecast ? ["Forecast"] : [];
  if (time < 0) {
    const [first, last] = [sheet.times[0], sheet.times.at(-1)].map(dateText);
    words.push(`This layer runs only from ${first} to ${last}`);
  } else if (sheet.times && sheet.times[time] !== date) {
    words.push(`This layer is of ${dateText(sheet.times[time])}`);
  }
  if (eddies) {
    const ofEddies = eddies.times[timeNear(eddies.times, date)];
    if (ofEddies === undefined) words.push("No eddies were sought at this time");
    else if (ofEddies !== date) words.push(`The eddies are of ${dateText(ofEddies)}`);
  }
  byId("banner").textContent = words.join(". ");
  byId("banner").hidden = !words.length;
}

function listNotes(notes) {
  notes.forEach((note) => append(byId("notes"), "li", note));
}
