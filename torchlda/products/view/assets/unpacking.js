// Turning the text that packing.py writes back into arrays.

const MISSING = -32768; // the code of a value that is not a number
const ESCAPE = 255; // the byte that stands for a number of two bytes

function fromBase64(text) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(text); // Only recent browsers have it.
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < characters.length; i++) bytes[i] = characters.charCodeAt(i);
  return bytes;
}

/** Return the bytes that some compressed text in base 64 stands for. */
async function unpackBytes(text) {
  const compressed = new Response(fromBase64(text)).body;
  const stream = compressed.pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpackFloats(text) {
  return new Float32Array((await unpackBytes(text)).buffer);
}

/** Return the codes of a field, by summing its differences from point to point and through time. */
function summedCodes(bytes, times, points) {
  const codes = new Int16Array(times * points); // Its sums wrap round, as the differences did.
  let escaped = codes.length; // the index of the next number that has two bytes
  for (let first = 0; first < codes.length; first += points) {
    let change = 0;
    for (let i = first; i < first + points; i++) {
      const zigzag = bytes[i] < ESCAPE ? bytes[i] : bytes[escaped++] | (bytes[escaped++] << 8);
      change = (change + ((zigzag >> 1) ^ -(zigzag & 1))) | 0;
      codes[i] = first ? codes[i - points] + change : change;
    }
  }
  return codes;
}

/** Return a field of so many `times` and `points`, as a function of a time and a point. */
async function unpackField({ codes: text, step, logarithmic }, times, points) {
  const codes = summedCodes(await unpackBytes(text), times, points);
  return (time, point) => {
    const code = codes[time * points + point];
    if (code === MISSING) return NaN;
    return logarithmic ? Math.exp(code * step) : code * step;
  };
}
