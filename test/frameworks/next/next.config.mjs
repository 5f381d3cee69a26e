export default { pageExtensions: ["mjs"] };
