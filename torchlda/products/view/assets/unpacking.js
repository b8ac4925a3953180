// Turning the text that packing.py writes back into arrays.

const MISSING = -32768; // the code of a value that is not a number

/** Return the bytes that some compressed text in base 64 stands for. */
async function unpackBytes(text) {
  const characters = atob(text);
  const compressed = new Uint8Array(characters.length);
  for (let i = 0; i < characters.length; i++) compressed[i] = characters.charCodeAt(i);
  const stream = new Response(compressed).body.pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpackFloats(text) {
  return new Float32Array((await unpackBytes(text)).buffer);
}

/** Return a field of so many `points` at each time, as a function of the time and the point. */
async function unpackField({ codes: text, step, logarithmic }, points) {
  const bytes = await unpackBytes(text);
  const count = bytes.length / 2;
  const codes = new Int16Array(count); // Its sums wrap round, as the differences did.
  for (let first = 0; first < count; first += points) {
    let change = 0;
    for (let i = first; i < first + points; i++) {
      const zigzag = bytes[i] | (bytes[count + i] << 8);
      change += (zigzag >> 1) ^ -(zigzag & 1);
      codes[i] = first ? codes[i - points] + change : change;
    }
  }
  return (time, point) => {
    const code = codes[time * points + point];
    if (code === MISSING) return NaN;
    return logarithmic ? Math.exp(code * step) : code * step;
  };
}
